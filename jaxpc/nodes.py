"""Explicit sum, product and leaf nodes (paper, section 2), for `from_nodes` and `to_nodes`.

Weights are in linear space, and a node is shared by using the same object twice.
"""

from jaxpc.circuit.nodes import Categorical, Gaussian, Input, Node, Product, Sum, bottom_up

__all__ = ["Categorical", "Gaussian", "Input", "Node", "Product", "Sum", "bottom_up"]
