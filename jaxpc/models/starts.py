"""Random parameters to start training from."""

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxpc.circuit.leaves import Categorical, Gaussian, Leaf
from jaxpc.circuit.weights import Weights
from jaxpc.models.arguments import check_count


def random_leaves(key: PRNGKeyArray, categories: int | None, units: tuple[int, ...]) -> Leaf:
    if categories is None:
        return Gaussian(jax.random.normal(key, units), jnp.zeros(units))
    check_count(categories, "categories")
    return Categorical(Weights(jax.random.normal(key, (*units, categories))))
