"""Families of leaf distributions. An instance is a bank of many univariate units."""

from jaxpc.circuit.leaves import (
    Bernoulli,
    Binomial,
    Categorical,
    FiniteLeaf,
    Gaussian,
    Indicator,
    Leaf,
    ParametricLeaf,
    Poisson,
)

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
