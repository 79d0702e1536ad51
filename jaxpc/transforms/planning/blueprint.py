"""The price of a way to build a circuit, and how it is made to fit the limits."""

import dataclasses
import html
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jaxpc.circuit.circuit import Circuit, Structure
from jaxpc.circuit.graph import Graph
from jaxpc.engine.compile.price import layer_sizes, price
from jaxpc.engine.compile.program import tile_bytes
from jaxpc.errors import TooLargeError
from jaxpc.labelling.labelling import Labelling
from jaxpc.transforms.building.banks import Banks
from jaxpc.transforms.building.construct import construct_product
from jaxpc.transforms.planning.arrangements import Arrangement
from jaxpc.transforms.planning.slicing import choose_slicing
from jaxpc.util.budget import (
    BYTES_PER_JOINED_EDGE,
    BYTES_PER_NUMBER,
    Budget,
    format_count,
    refusal,
)

# Dense blocks are priced by arithmetic alone. Past this, even listing their axes is given up.
DENSE_BYTES = 2**80
# Once one way has fitted, another is given up at this many times its memory.
_PATIENCE = 4
# Past so many flops, or so many tables in one layer, a refusal does not stop to find the exact
# price of slicing. Each slicing that it tries needs a new contraction order for such a layer.
_HOPELESS_FLOPS, _CROWDED = 10**13, 40


@dataclasses.dataclass(frozen=True, repr=False)
class Plan:
    """What a transformation would cost. For a mixture, costs are totals over its components.

    Attributes:
        labelling: The labelling; of several, the one of highest cardinality. None for a product
            with an unstructured circuit. A leaf's number in a label stands for its variable.
        method: How it was found.
        layer_sizes: Each layer's weighted edges in the paper's explicit form, in the order of the
            target vtree's nodes. Sparse layers count only their live edges.
        flops: The operations to evaluate the result on one example, with its layers kept factored.
        bytes: The memory to build it and evaluate one example. This is what `max_bytes` limits.
        exact: False if counting was given up at `max_bytes`. The costs are then those of the
            explicit form with no sparsity, which are upper bounds.
        proven_minimal: Whether no valid labelling by latents alone has a smaller largest layer.
        lower_bound: What the largest layer of every labelling by latents alone is at least, or 1.
        slices: How many slices the result is evaluated in. `flops` are for all, `bytes` for one.
    """

    labelling: Labelling | None
    method: str
    layer_sizes: tuple[int, ...]
    flops: int
    bytes: int
    exact: bool = True
    proven_minimal: bool = False
    lower_bound: float = 1.0
    slices: int = 1

    @property
    def labels(self) -> tuple[tuple[int, ...], ...]:
        """The latents `C_w` of each target node."""
        return () if self.labelling is None else self.labelling.labels

    @property
    def cardinality(self) -> int | None:
        """The paper's `M'`."""
        return None if self.labelling is None else self.labelling.cardinality

    @property
    def size(self) -> int:
        """The result's `Circuit.size`."""
        return sum(self.layer_sizes)

    def __repr__(self) -> str:
        costs = {"size": self.size, "flops": self.flops, "bytes": self.bytes}
        facts = [self.method] + [f"M' = {self.cardinality}"] * (self.labelling is not None)
        facts += ["proven minimal"] * self.proven_minimal
        facts += [f"{self.slices:,} slices"] * (self.slices > 1)
        facts += [
            f"{name}{'' if self.exact else ' <='} {format_count(n)}" for name, n in costs.items()
        ]
        return f"Plan({', '.join(facts)})"

    def _repr_html_(self) -> str:
        return f"<code>{html.escape(repr(self))}</code>"


class Blueprint(NamedTuple):
    """A plan, with the graphs that it prices.

    Attributes:
        graphs: The result's parts, or None if counting was given up.
        banks: The banks that they refer to.
        least_bytes: What the result is known to need.
        compact: Whether the result fits only if it is not run as tiles.
        slices: As in `Structure`.
        max_flops: The limit that it was planned under, if any.
    """

    plan: Plan
    graphs: tuple[Graph, ...] | None
    banks: Banks
    least_bytes: int
    compact: bool = False
    slices: tuple[tuple[int, ...], ...] = ()
    max_flops: float | None = None

    def fits(self, max_bytes: float) -> bool:
        return self.graphs is not None and self.plan.bytes <= max_bytes

    def parts(self, max_bytes: float, task: str, way_out: str) -> tuple[Graph, ...]:
        """The graphs, or the refusal that gives their price."""
        if self.graphs is None or not self.fits(max_bytes):
            bounded = self.plan.exact or self.plan.bytes > self.least_bytes
            most = self.plan.bytes if bounded else None
            way_out = f"{self._price_of_slicing(max_bytes)}{way_out}"
            raise refusal(task, max_bytes, self.least_bytes, most, way_out)
        if self.max_flops is not None and self.plan.flops > self.max_flops:
            raise TooLargeError(
                f"{task} within {format_count(max_bytes)} bytes takes "
                f"{format_count(self.plan.flops)} flops, past the limit of "
                f"{format_count(self.max_flops)}. It runs with `max_flops={self.plan.flops:_}`. "
                f"{way_out}"
            )
        return self.graphs

    def circuit(self, structure: Structure) -> Circuit:
        """The circuit of these banks and this structure, evaluated as planned."""
        own = dataclasses.replace(structure, compact=self.compact, slices=self.slices)
        return self.banks.circuit(own)

    def _price_of_slicing(self, max_bytes: float) -> str:
        if self.max_flops is not None:
            return "No slicing was found that fits. "
        if self.graphs is None:
            return ""
        tables = max(len(each.tables) for graph in self.graphs for each in graph.patterns)
        if self.plan.flops > _HOPELESS_FLOPS or tables > _CROWDED:
            return f"Slicing by `max_flops` would take over {format_count(self.plan.flops)} flops. "
        if not (own := _sliced(self, max_bytes, 0)).slices:
            return ""
        return (
            f"With `max_flops={own.plan.flops:_}` it is exact within this limit, in "
            f"{own.plan.slices:,} slices, for {own.plan.flops / self.plan.flops:,.1f} times the "
            "work. "
        )


def cheapest(
    ways: Iterable[Arrangement], banks: Banks, max_bytes: float, rival: Blueprint | None = None
) -> Blueprint:
    """The way with the fewest flops of those that fit, or else the one that comes nearest."""
    found = [] if rival is None else [rival]
    for way in sorted(ways, key=lambda way: sum(way.bound)):
        fitting = [each.plan for each in found if each.fits(max_bytes)]
        edges = min([max_bytes, *map(_patience, fitting)])
        # Each entry of a block takes at least one flop.
        blocks = min([DENSE_BYTES, *(BYTES_PER_NUMBER * each.flops for each in fitting)])
        found.append(
            _price(way, banks.fork(), Budget(edges, "Planning"), Budget(blocks, "Planning"))
        )

    def rank(each: Blueprint) -> tuple:
        if each.fits(max_bytes):
            return 0, each.plan.flops, each.plan.bytes
        return 1, each.plan.bytes or math.inf, each.least_bytes

    return min(found, key=rank)


def _patience(rival: Plan) -> int:
    """The memory at which to give up another way. One with fewer flops may list more edges."""
    return _PATIENCE * rival.bytes + min(BYTES_PER_JOINED_EDGE * rival.flops // 2, 2**27) + 2**20


def _price(way: Arrangement, banks: Banks, edges: Budget, blocks: Budget) -> Blueprint:
    labelling = max(way.labellings, key=lambda each: each.cardinality, default=None)
    quality: dict = (
        {}
        if way.choice is None
        else {"proven_minimal": way.choice.proven_minimal, "lower_bound": way.choice.lower_bound}
    )
    try:
        graph = construct_product(way.placed, banks, edges, blocks)
    except TooLargeError:
        size = sum(way.bound)
        costs = way.bound, 4 * size, BYTES_PER_JOINED_EDGE * size
        found = Plan(labelling, way.method, *costs, exact=False, **quality)
        return Blueprint(found, None, banks, max(edges.peak, blocks.peak))
    cost = price(graph)
    needed = max(edges.peak, cost.bytes)
    found = Plan(labelling, way.method, layer_sizes(graph), cost.flops, needed, **quality)
    return Blueprint(found, (graph,), banks, needed)


def total(
    found: Sequence[Blueprint], max_bytes: float, max_flops: float | None = None
) -> Blueprint:
    """The result's blueprint, from those of its parts. It is priced with tiles if they fit."""
    plans = [each.plan for each in found]
    summed = dataclasses.replace(
        max(plans, key=lambda each: each.cardinality or 0),
        layer_sizes=tuple(itertools.chain(*(each.layer_sizes for each in plans))),
        flops=sum(each.flops for each in plans),
        bytes=sum(each.bytes for each in plans),
        exact=all(each.exact for each in plans),
        proven_minimal=all(each.proven_minimal for each in plans),
    )
    graphs = tuple(graph for each in found for graph in each.graphs or ())
    least = sum(each.least_bytes for each in found)
    tiled = tile_bytes(graphs) if summed.exact and summed.bytes <= max_bytes else 0
    if tiled <= max_bytes:
        summed = dataclasses.replace(summed, bytes=max(summed.bytes, tiled))
    kept = graphs if summed.exact else None
    whole = Blueprint(summed, kept, found[-1].banks, least, tiled > max_bytes, (), max_flops)
    if max_flops is None:
        return whole
    if not max_flops > 0:
        raise ValueError(f"max_flops must be a positive number or None, not {max_flops!r}.")
    if whole.graphs is None or (whole.fits(max_bytes) and not whole.compact):
        return whole
    return _sliced(whole, max_bytes, max_flops)


def _sliced(whole: Blueprint, max_bytes: float, max_flops: float) -> Blueprint:
    """Each part gets an equal share of the limits. If one cannot fit, nothing is sliced."""
    assert whole.graphs is not None
    each = []
    for graph in whole.graphs:
        own = choose_slicing(graph, max_bytes / len(whole.graphs), max_flops / len(whole.graphs))
        if own is None:
            return whole
        each.append(own)
    # A part with fewer slices than another is evaluated in those too.
    count, size = max(own.count for own in each), sum(own.bytes for own in each)
    flops = count * sum(own.flops // own.count for own in each)
    return whole._replace(
        plan=dataclasses.replace(whole.plan, flops=flops, bytes=size, slices=count),
        least_bytes=size,
        compact=any(own.compact for own in each),
        slices=tuple(own.indices for own in each) * (count > 1),
    )
