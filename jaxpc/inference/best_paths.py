"""The k most likely paths of latent states."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxpc.circuit.arguments import check_count
from jaxpc.circuit.circuit import Circuit, Structure
from jaxpc.circuit.expand import expand
from jaxpc.circuit.graph import Factor, Graph, Pattern
from jaxpc.circuit.inputs import find_inputs
from jaxpc.circuit.leaves import Identity
from jaxpc.circuit.network import FIRST_LATENT, network
from jaxpc.circuit.properties import is_deterministic
from jaxpc.engine.batches import over_row_shards
from jaxpc.engine.best_few import best_few_units, ranking_bytes
from jaxpc.engine.calls import query
from jaxpc.engine.feeds import log_offset
from jaxpc.engine.rows import Rows
from jaxpc.engine.semirings.ranked import contenders, top_k
from jaxpc.errors import StructureError, TooLargeError
from jaxpc.inference.asking import answer
from jaxpc.inference.components import with_summed_components
from jaxpc.inference.evidence import evidence, require_possible
from jaxpc.inference.parts import Part, Parts, Piece, row_masses
from jaxpc.inference.scores import scored
from jaxpc.inference.states import chosen_states, joining_variables, piece_values
from jaxpc.transforms.normalize import require_nonzero
from jaxpc.util.arrays import stack_padded
from jaxpc.util.budget import MAX_BYTES, Budget
from jaxpc.util.logspace import finite_part

_WAY_OUT = "`latent_path` gives the states in the best joint assignment of all latents."
Logs = Float[Array, "row 1 k"]
Paths = Int[Array, "row variable k"]


def latent_paths(
    circuit: Circuit,
    x: ArrayLike | None = None,
    observed: ArrayLike | None = None,
    *,
    k: int,
    lengths: ArrayLike | None = None,
    max_bytes: float = MAX_BYTES,
    log_weights: ArrayLike | None = None,
    state_log_weights: ArrayLike | None = None,
) -> tuple[Int[Array, "*batch k variables"], Float[Array, "*batch k"]]:
    """The `k` most likely paths of the states of `latent_posteriors`, best first.

    For an HMM this is list Viterbi decoding. Restructuring changes nothing. In a product of models
    a state is a tuple, and a logical constraint only weights the row.

    Args:
        circuit: One whose every latent follows from the path: an HMM, a hidden Chow-Liu tree, or
            products and mixtures of them.
        x: The evidence, as for `log_value`. By default there is none.
        observed: Its mask. Unobserved variables are summed out of their leaves.
        k: How many paths to give. It cannot be traced.
        lengths: Each row's number of steps, as for `latent_path`. Past its end a path is -1.
        max_bytes: The limit on the memory for one row.
        log_weights: Scores for values, as for `log_value`.
        state_log_weights: Scores for latent states, likewise.

    Returns:
        Distinct paths, and the log probability of each together with the evidence, so that those
        of all paths add up to `log_prob`. If fewer than `k` are possible, the rest are -1
        throughout, with -inf. Neither result has a gradient. The `k` paths follow the batch's
        axes, as in `jax.lax.top_k`, whereas the axes of `sample_latents` come before those.

    Raises:
        StructureError: If a path leaves some latent undecided, as it does a grammar's tree, or a
            constraint's state where a variable is unobserved. Under a traced mask any may be.
        TooLargeError: Past the limit, before the memory is taken.
        ValueError: If `k` is below 1; in an eager call, if the evidence is impossible.

    Example:
        >>> sticky = pc.hmm([0.5, 0.5], [[0.9, 0.1], [0.1, 0.9]], [[0.8, 0.2], [0.2, 0.8]], 3)
        >>> paths, logs = pc.latent_paths(sticky, [0, 1, 0], k=2)
        >>> paths.tolist(), f"{np.exp(logs[0] - logs[1]):.1f}"
        ([[0, 0, 0], [1, 1, 1]], '4.0')
    """
    check_count(k, "k")
    given, k = (
        scored(circuit, evidence(circuit, x, observed, lengths), log_weights, state_log_weights),
        int(k),
    )
    if given.lengths is None:
        require_nonzero(circuit, "has no paths")
    joining = joining_variables(circuit, given)
    paths, logs = answer(_best_few, circuit, given, k, max_bytes, joining, maximum=True)
    logs = logs[:, 0]
    require_possible(logs[:, 0], given, "condition")
    if given.lengths is not None:
        # An empty sequence has one path, whatever components a mixture has.
        only = jnp.where((np.arange(k)[None] == 0) & (logs > -np.inf), 0, -np.inf).astype(
            logs.dtype
        )
        logs = jnp.where((given.lengths == 0)[:, None], only, logs)
    return given.unflatten(given.cut(paths, -1).swapaxes(1, 2)), given.unflatten(logs)


@query(2, 3, 4)
@over_row_shards
def _best_few(
    circuit: Circuit, rows: Rows, k: int, max_bytes: float, joining: tuple[int, ...]
) -> tuple[Paths, Logs]:
    circuit, rows = jax.lax.stop_gradient((circuit, rows))
    parts = Parts(circuit, rows, max_bytes)
    _require_one_derivation_each(parts, joining)
    pieces = [parts.pieces(part, joining) for part in parts.parts]
    graphs = [piece.circuit.structure.parts[0] for own in pieces for piece in own if piece.states]
    budget = Budget(max_bytes, f"Finding {k:,} paths", "Ask for fewer.")
    budget.check(sum(ranking_bytes(graph, k) for graph in graphs))
    each = [_of_part(part, own, k) for part, own in zip(parts.parts, pieces, strict=True)]
    paths, logs = (jnp.concatenate(own, 2) for own in zip(*each, strict=True))
    if len(each) > 1:
        logs, chosen = top_k(logs, k)
        paths = jnp.take_along_axis(paths, chosen, 2)
    masses = finite_part(row_masses(circuit, rows) + log_offset(circuit))
    return jnp.where(logs > -jnp.inf, paths, -1), logs - masses[:, None, None]


def _of_part(part: Part, pieces: list[Piece], k: int) -> tuple[Paths, Logs]:
    found = []
    for piece in (piece for piece in pieces if piece.states):
        logs, choices = best_few_units(piece.circuit, with_summed_components(piece).rows, k)
        paths = chosen_states(piece, choices, len(part.base)).swapaxes(1, 2)
        found.append((paths, logs[:, None] + log_offset(piece.circuit)))
    paths, logs = functools.reduce(_best_pairs, found)
    for piece in (piece for piece in pieces if not piece.states):
        logs += piece_values(piece)[:, None, None]
    return paths + part.base.astype(np.int32)[None, :, None], logs


def _best_pairs(a: tuple[Paths, Logs], b: tuple[Paths, Logs]) -> tuple[Paths, Logs]:
    """Of two independent factors, whose shares of each state's number add up."""
    k = a[1].shape[2]
    _, i, j = contenders(k, 1, 2)
    logs, chosen = top_k(a[1][..., i] + b[1][..., j], k)
    first, second = (
        jnp.take_along_axis(paths, jnp.asarray(ranks)[chosen], 2)
        for paths, ranks in ((a[0], i), (b[0], j))
    )
    return first + second, logs


def _require_one_derivation_each(parts: Parts, joining: tuple[int, ...]) -> None:
    """The engine ranks derivations. Those are paths only if no two have the same states."""
    circuit = parts.over(parts.circuit.structure.parts)
    for part in parts.parts:
        for graph, stride in zip(part.graphs, part.strides, strict=True):
            shown = stride[np.searchsorted(circuit.variables, graph.variables)] > 0
            if (hidden := np.intersect1d(graph.variables[~shown], joining)).size:
                raise StructureError(
                    f"Variable {hidden[0]} may be unobserved, so a path's probability is a sum "
                    f"over a constraint's states, and ranking such sums is NP-hard. {_WAY_OUT}"
                )
            if shown.any() and not _states_decide(circuit, graph, graph.variables[shown]):
                raise StructureError(
                    "This circuit has latents that select no leaf and are not known to follow from "
                    "those that do, as in a grammar or at a vtree's inner nodes. So a path's "
                    f"probability is a sum, and ranking such sums is NP-hard. {_WAY_OUT}"
                )
    if len({part.base.tobytes() for part in parts.parts}) < len(parts.parts):
        raise StructureError(
            f"A path does not say which constraint of a mixture a row satisfies. {_WAY_OUT}"
        )


def _states_decide(circuit: Circuit, graph: Graph, shown: np.ndarray) -> bool:
    """Whether these variables' states, and the others' values, leave at most one derivation."""
    if graph.is_dense and graph.is_structured:
        net = network(graph, circuit.leaves)
        decided = net.indices[np.isin(net.variable, shown)]
        if np.isin(net.indices[net.sizes > 1], decided[decided >= FIRST_LATENT]).all():
            return True
        if all(
            getattr(bank, "nonzero", lambda: None)() is None
            for bank in (*circuit.weights, *circuit.leaves)
        ):
            return False
    # With each leaf's unit as its variable's value, this is the test of determinism.
    try:
        graph = expand(circuit, graph, Budget(MAX_BYTES, "Testing determinism"))
    except TooLargeError:
        return False
    inputs, block = find_inputs(graph)
    ranks = [np.arange(len(own.column)) - np.searchsorted(own.column, own.column) for own in inputs]
    rank, layers = np.concatenate([*ranks, [0]]), np.isin(graph.variable[graph.layer_region], shown)
    revealed = dataclasses.replace(
        graph,
        layer_pattern=np.where(layers, len(graph.patterns), graph.layer_pattern),
        edge_left=np.where(graph.per_edge(layers), len(graph.units) + rank[block], graph.edge_left),
        units=stack_padded([graph.units, np.arange(rank.max() + 1)[:, None]]),
        patterns=(*graph.patterns, Pattern(leaves=(Factor(len(circuit.leaves), ()),))),
    )
    leaves = *circuit.leaves, Identity(int(rank.max()) + 1)
    return bool(is_deterministic(Circuit(circuit.weights, leaves, Structure((revealed,)))))
