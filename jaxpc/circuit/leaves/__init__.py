"""Families of leaf distributions. An instance is a bank of many univariate units."""

from jaxpc.circuit.leaves.base import FiniteLeaf, Leaf, ParametricLeaf
from jaxpc.circuit.leaves.finite import Bernoulli, Binomial, Categorical, Indicator
from jaxpc.circuit.leaves.parametric import Gaussian, Poisson

__all__ = [
    "Bernoulli",
    "Binomial",
    "Categorical",
    "FiniteLeaf",
    "Gaussian",
    "Indicator",
    "Leaf",
    "ParametricLeaf",
    "Poisson",
]
