"""The price of a restructuring or a product, before it is built."""

import dataclasses
import html
import itertools
from collections.abc import Sequence

from jaxpc.circuit.budget import BYTES_PER_JOINED_EDGE, MAX_BYTES, Budget, format_count
from jaxpc.circuit.circuit import Circuit
from jaxpc.circuit.graph import Graph
from jaxpc.circuit.leaves import Leaf
from jaxpc.errors import TooLargeError
from jaxpc.structure.choose import choose_labelling
from jaxpc.structure.labelling import Labelling, exact_layer_sizes
from jaxpc.structure.vtree import Vtree
from jaxpc.transforms.combine import with_shared_banks
from jaxpc.transforms.construct import graph_latent_tree, structured_parts
from jaxpc.transforms.meeting import meetings
from jaxpc.transforms.multiply import cheapest_product, product_budget
from jaxpc.transforms.price import layer_sizes, price
from jaxpc.transforms.restructure import rebuild_graph, require_vtree

# Dense layers are priced by arithmetic alone, so this only bounds the search for contraction
# orders.
_DENSE_BYTES = 2**80


@dataclasses.dataclass(frozen=True, repr=False)
class Plan:
    """What a transformation would cost. For a mixture, costs are totals over its components.

    Attributes:
        labelling: The labelling; of several, the one of highest cardinality. None for a product
            with an unstructured circuit.
        method: How it was found.
        layer_sizes: Each layer's weighted edges in the paper's explicit form, in the order of the
            target vtree's nodes. Sparse layers count only their live edges.
        flops: The operations to evaluate the result on one example, with its layers kept factored.
        bytes: The memory to build it and evaluate one example. This is what `max_bytes` limits.
        exact: False if counting was given up at `max_bytes`. The costs are then those of the
            explicit form with no sparsity, which are upper bounds.
        proven_minimal: Whether no valid labelling has a smaller largest layer, by latent sizes.
        lower_bound: What every valid labelling's largest layer is at least, by latent sizes.
    """

    labelling: Labelling | None
    method: str
    layer_sizes: tuple[int, ...]
    flops: int
    bytes: int
    exact: bool = True
    proven_minimal: bool = False
    lower_bound: float = 1.0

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
        facts += [
            f"{name}{'' if self.exact else ' <='} {format_count(n)}" for name, n in costs.items()
        ]
        return f"Plan({', '.join(facts)})"

    def _repr_html_(self) -> str:
        return f"<code>{html.escape(repr(self))}</code>"


def plan(
    circuit: Circuit,
    vtree: Vtree | Circuit,
    labelling: str | Labelling = "auto",
    *,
    max_bytes: float = MAX_BYTES,
) -> Plan:
    """Prices `restructure(circuit, vtree, labelling)`, or given a second circuit, their product.

    No parameters are read and no layer's numbers are allocated. Sparse layers are priced by listing
    their live states, for which at most `max_bytes` are used.
    """
    if isinstance(vtree, Circuit):
        if labelling != "auto":
            raise ValueError("A product chooses its own labellings, so `labelling` must be 'auto'.")
        a, b = with_shared_banks([circuit, vtree])
        pairs = itertools.product(a.structure.parts, b.structure.parts)
        return _total([_product_plan(*pair, a.leaves, max_bytes) for pair in pairs])
    require_vtree(vtree)
    parts = structured_parts(circuit, "Restructuring")
    return _total([_restructuring_plan(part, vtree, labelling, max_bytes) for part in parts])


def _restructuring_plan(
    source: Graph, vtree: Vtree, labelling: str | Labelling, max_bytes: float
) -> Plan:
    tree = graph_latent_tree(source)
    choice = choose_labelling(tree, vtree, labelling)
    budget = Budget(_DENSE_BYTES if source.is_dense else max_bytes, "Planning")
    try:
        graph = rebuild_graph(source, tree, choice.labelling, budget)
    except TooLargeError:
        found = _bound(choice.labelling, choice.method, exact_layer_sizes(tree, choice.labelling))
    else:
        found = Plan(
            choice.labelling, choice.method, layer_sizes(graph), price(graph).flops, budget.peak
        )
    return dataclasses.replace(
        found, proven_minimal=choice.proven_minimal, lower_bound=choice.lower_bound
    )


def _product_plan(a: Graph, b: Graph, leaves: Sequence[Leaf], max_bytes: float) -> Plan:
    candidates = meetings(a, b)
    try:
        graph, meeting, cost, peak = cheapest_product(candidates, leaves, product_budget(max_bytes))
    except TooLargeError:
        if not (meeting := candidates[0]).bound:
            raise
        return _bound(_widest(meeting.labellings), meeting.method, meeting.bound)
    return Plan(_widest(meeting.labellings), meeting.method, layer_sizes(graph), cost.flops, peak)


def _bound(labelling: Labelling | None, method: str, sizes: Sequence[int]) -> Plan:
    total = sum(sizes)
    return Plan(labelling, method, tuple(sizes), 4 * total, BYTES_PER_JOINED_EDGE * total, False)


def _widest(labellings: Sequence[Labelling]) -> Labelling | None:
    return max(labellings, key=lambda labelling: labelling.cardinality, default=None)


def _total(plans: list[Plan]) -> Plan:
    return dataclasses.replace(
        max(plans, key=lambda each: each.cardinality or 0),
        layer_sizes=tuple(itertools.chain(*(each.layer_sizes for each in plans))),
        flops=sum(each.flops for each in plans),
        bytes=sum(each.bytes for each in plans),
        exact=all(each.exact for each in plans),
        proven_minimal=all(each.proven_minimal for each in plans),
    )
