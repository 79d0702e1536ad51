"""Products that cannot fit are refused before they are planned."""

import itertools

import jax
import numpy as np
import pytest

import jaxpc as pc
from jaxpc.transforms.planning import blueprint, choose


def chain(length, hidden=2):
    return pc.random_hmm(jax.random.key(0), length, hidden=hidden, categories=2)


@pytest.mark.parametrize(
    "build, exponent, max_bytes, cause, most_planned",
    [
        (lambda: pc.mixture([chain(8)] * 4), 12, 2**40, "16,777,216 parts", 0),
        (lambda: pc.mixture([chain(8)] * 4), 7, 1e6, "16,384 parts needs at least", 0),
        (lambda: pc.mixture([chain(8)] * 8), 3, 7e4, "512 parts needs at least", 20),
        (lambda: chain(8), 100, 2**32, "100 operands with latent states", 0),
        (lambda: chain(60, 16), 12, 2**32, "needs at least", 0),
        (lambda: chain(8), 10**12, 2**32, "exponent", 0),
    ],
)
def test_a_hopeless_power(monkeypatch, build, exponent, max_bytes, cause, most_planned):
    planned, real = [], choose._structured_product

    def counted(*arguments):
        planned.append(None)
        assert len(planned) <= most_planned
        return real(*arguments)

    monkeypatch.setattr(choose, "_structured_product", counted)
    with pytest.raises(pc.TooLargeError, match=cause):
        pc.power(build(), exponent, max_bytes=max_bytes)


def test_a_dense_field_is_refused_without_a_search_for_slices(monkeypatch):
    monkeypatch.setattr(blueprint, "choose_slicing", lambda *_: pytest.fail("It searched."))
    factors = [(pair, np.ones((2, 2))) for pair in itertools.combinations(range(20), 2)]
    with pytest.raises(pc.TooLargeError, match="Slicing by `max_flops` would take over"):
        pc.from_factors(factors, max_bytes=10**5)


def test_many_operands_without_latents_are_multiplied():
    coins = pc.factorized([[0.5, 0.5]] * 2)
    assert pc.power(coins, 40).num_parameters == 4
