"""Latent posteriors of a product in which two operands' latents never meet in one layer.

In all operands but one, a *selector* table on each leaf's latent fixes it to each state in turn.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpc.circuit.build import shift_banks
from jaxpc.circuit.circuit import Circuit, float_dtype
from jaxpc.circuit.graph import Factor, Graph
from jaxpc.circuit.weights import Weights
from jaxpc.engine.compile.price import price
from jaxpc.errors import TooLargeError
from jaxpc.inference.parts import Part, Parts, Piece
from jaxpc.inference.state_numbers import unit_states
from jaxpc.inference.states import piece_posteriors
from jaxpc.transforms.building.banks import Banks
from jaxpc.util.arrays import left_aligned
from jaxpc.util.budget import format_count
from jaxpc.util.logspace import log_softmax, logsumexp

# For one row: about an hour on a laptop.
_MOST_FLOPS = 10**14
# For each number of states, a weight bank with a page for each of the circuit's variables.
Selectors = dict[int, int]


def coupled_posteriors(parts: Parts, part: Part) -> tuple[Array, Array, np.ndarray] | None:
    """The log values, `[row, variable, tuple]` posteriors, and each tuple's state less the base.

    It is None where the product with every leaf at its variable is cheaper.
    """
    circuit, leaves = parts.circuit, parts.banks.leaves
    # With banks of its own, one operand of a power can be pinned and the others not.
    graphs = [shift_banks(g, 0, 0, i * len(leaves)) for i, g in enumerate(part.graphs)]
    parts.banks = Banks(parts.banks.weights, leaves * len(graphs))
    counted = [i for i, stride in enumerate(part.strides) if stride.any()]
    pinned = [i for i in counted if not _has_named_latents(graphs[i], parts.banks)] or counted[-1:]
    fixed, numbers = [], np.zeros((circuit.num_vars, 1), int)
    for i in (i for i in counted if i not in pinned):
        graphs[i], selectors = _with_selectors(graphs[i], circuit, parts.banks)
        fixed.append((selectors, np.isin(circuit.variables, graphs[i].variables)))
        numbers = _outer_sum(numbers, part.strides[i][:, None] * np.arange(max(selectors)))
    order = pinned + [i for i in range(len(graphs)) if i not in pinned]
    graph = parts.multiplied([graphs[i] for i in order], [graphs[i] for i in pinned])
    flops = price(graph).flops * (numbers.size if fixed else 1)
    if _plain_is_cheaper(parts, part, flops):
        return None
    if 3 * flops > _MOST_FLOPS:
        raise TooLargeError(
            "With unobserved variables, this product's latent posteriors take "
            f"{format_count(3 * flops)} flops for each row. Complete rows cost only what the "
            "operands do: fill in the gaps with `sample`, and average."
        )
    strides = [part.strides[i] * (i in pinned) for i in order]
    states = unit_states(graph, [graphs[i] for i in order], parts.banks.leaves, strides)
    every = np.arange(circuit.num_vars)
    piece = Piece(parts.over([graph]), parts.rows, every, states, 1 + 0 * every)
    values, joint = _by_states(piece, fixed) if fixed else piece_posteriors(piece)
    return values, joint, _outer_sum(numbers, np.arange(joint.shape[2] // numbers.shape[1])[None])


def _by_states(piece: Piece, fixed: list[tuple[Selectors, np.ndarray]]) -> tuple[Array, Array]:
    """One pass for each variable and tuple of states. `fixed` also says who has each variable."""
    circuit, count = piece.circuit, len(piece.rows.x)
    cases = np.indices((circuit.num_vars, *(max(each) for each, _ in fixed)), np.int32)

    def given(case: Array) -> tuple[Array, Array]:
        (column, *states), weights, possible = jnp.unstack(case), list(circuit.weights), True
        for (selectors, has), state in zip(fixed, states, strict=True):
            # An operand that lacks the variable is in its state 0.
            possible &= jnp.asarray(has)[column] | (state == 0)  # type: ignore[assignment]
            for size, bank in selectors.items():
                only = jnp.where(state == np.arange(size, dtype=np.int32), 0, -jnp.inf)
                weights[bank] = Weights(
                    weights[bank].log_weights().at[column].set(only), normalized=False
                )
        own = Circuit(tuple(weights), circuit.leaves, circuit.structure)
        values, tables = piece_posteriors(piece._replace(circuit=own))
        return jnp.where(possible, values, -jnp.inf), tables[:, column]

    values, tables = jax.lax.map(given, cases.reshape(len(cases), -1).T)
    values = values.T.reshape(count, circuit.num_vars, -1)
    joint = jnp.exp(log_softmax(values))[..., None] * tables.swapaxes(0, 1).reshape(
        *values.shape, -1
    )
    return logsumexp(values[:, 0], 1), joint.reshape(count, circuit.num_vars, -1)


def _plain_is_cheaper(parts: Parts, part: Part, flops: int) -> bool:
    try:
        return price(parts.multiplied(part.graphs, part.graphs)).flops <= flops
    except TooLargeError:
        return False


def _has_named_latents(graph: Graph, banks: Banks) -> bool:
    """Whether each leaf's unit is one index of the graph's tables."""
    axes = {tuple(len(leaf.axes) for leaf in pattern.leaves) for pattern in graph.patterns}
    dense = graph.is_dense and graph.is_structured
    return dense and axes <= {(), (1,)} and not banks.has_identities(graph)


def _with_selectors(graph: Graph, circuit: Circuit, banks: Banks) -> tuple[Graph, Selectors]:
    """The graph with a table of ones on each leaf's latent. Their banks are added."""
    selectors: Selectors = {}
    for size in sorted({each.count(each.left) for each in graph.patterns if each.leaves}):
        selectors[size] = len(banks.weights)
        logs = jnp.zeros((circuit.num_vars, size), float_dtype(circuit))
        banks.weights.append(Weights(logs, normalized=False))
    patterns = tuple(
        p._replace(tables=(*p.tables, Factor(selectors[p.count(p.left)], p.left)))
        if p.leaves
        else p
        for p in graph.patterns
    )
    page = np.where(graph.variable < 0, -1, np.searchsorted(circuit.variables, graph.variable))
    pages = left_aligned(np.column_stack([graph.layer_pages, page]))
    return dataclasses.replace(graph, patterns=patterns, layer_pages=pages), selectors


def _outer_sum(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a[:, :, None] + b[:, None, :]).reshape(len(a), -1)
