"""Steps run once each and in order, however their kernels interleave."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpc.engine.loops import Rounds

MIXED = np.random.default_rng(0).integers(3, size=40).tolist()
ORDERS = {
    "runs": [0, 0, 1, 0, 2, 2],
    "mixed": MIXED,
    "two mixed stretches, with lone kernels around": [3, 3, *MIXED, 4, *[6, 5] * 9, 7],
}


def steps_run(kernel, on_cpu, reverse, section=None, which=None):
    """Each step as its position in the order. Idle steps are left out."""
    rounds = Rounds(kernel, on_cpu, section)

    def step(number, index, carry):
        own = jnp.asarray(np.append(np.flatnonzero(kernel == number), -1), jnp.int32)[index]
        return carry[0].at[carry[1]].set(own), carry[1] + jnp.int32(own >= 0)

    start = jnp.full(len(kernel) + 1, -1), jnp.int32(0)
    found, count = jax.jit(lambda s: rounds.run(step, start, reverse=reverse, section=s))(which)
    return found.tolist()[: int(count)][:: -1 if reverse else 1]


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("on_cpu", [True, False])
@pytest.mark.parametrize("name", ORDERS)
def test_all_steps_or_one_section(name, on_cpu, reverse):
    kernel = np.array(ORDERS[name])
    assert steps_run(kernel, on_cpu, reverse) == list(range(len(kernel)))
    # Section 1 is empty, as a device's may be.
    section = np.array([0, 2, 3])[np.arange(len(kernel)) * 3 // len(kernel)]
    for which in range(4):
        found = steps_run(kernel, on_cpu, reverse, section, jnp.int32(which))
        assert found == np.flatnonzero(section == which).tolist()
