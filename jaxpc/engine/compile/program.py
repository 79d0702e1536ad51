"""A structure compiled for the machine, cached because eager calls and traces repeat."""

import dataclasses
import functools
import math
from functools import cached_property

import numpy as np

from jaxpc.circuit.circuit import Circuit
from jaxpc.circuit.graph import Graph
from jaxpc.circuit.leaves import FiniteLeaf, Identity
from jaxpc.engine.compile import tile_shapes, tiles
from jaxpc.engine.compile.chain import Chain, as_chain
from jaxpc.engine.compile.layout import Layout, allocate, last_reads
from jaxpc.engine.compile.lower import (
    LEVELS_PER_HEIGHT,
    SCALAR_ARITY,
    Bands,
    Lowered,
    diagonals,
    lower,
    share_regions,
)
from jaxpc.engine.compile.pairs import Network, network, with_outsides
from jaxpc.engine.compile.price import price, written_entries
from jaxpc.engine.compile.schedule import ACCELERATOR, CPU, CPU_SPARSE, Schedule, schedule
from jaxpc.engine.loops import Rounds
from jaxpc.util.budget import BYTES_PER_NUMBER

# Logs, and exponents past 2**24, are rounded at each level. Up to this depth that is slight.
_SHALLOW = 100
_FEW_VARIABLES = 16
# A table is read by its diagonals if it has so many entries in a line for each of them.
_ENTRIES_PER_DIAGONAL = 4
# Tiles run a graph whose distinct layers have more pairwise contractions than this, unless each
# kind of layer is repeated so often that kernels repay their compilation.
_FEW_CONTRACTIONS, _MOST_REPEATS = 24, 64
# Tiles keep every intermediate result, which is too much memory for the very largest products.
_MOST_TILED_ENTRIES = 2**27
# Kernels share tables among rows, and tiles do not. On a larger batch than this, kernels repay
# their compilation within a few hundred calls.
_TILED_ENTRIES_PER_PATTERN = 2**18
# A factor graph of tables this small has little to share, so any batch of it runs as tiles.
_SMALL_TABLE = 60
# So many rows of such a batch go through each step together.
_TILE_ROWS = 32


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A schedule with its memory layouts.

    Attributes:
        checkpoint: Whether the backward pass recomputes sections of about the square root of the
            steps, rather than keeping every block.
        on_cpu: Whether it is for a CPU, rather than an accelerator.
    """

    schedule: Schedule
    checkpoint: bool
    on_cpu: bool

    @property
    def chain(self) -> Chain | None:
        """The same terms for a `ChainMachine`, if one can run them."""
        lowered = self.schedule.lowered
        return None if self.checkpoint or lowered.devices > 1 else as_chain(lowered)

    @property
    def is_chain(self) -> bool:
        return self.chain is not None

    @cached_property
    def _last_reads(self) -> np.ndarray:
        return last_reads(self.schedule)

    @cached_property
    def _section(self) -> np.ndarray:
        lowered, count = self.schedule.lowered, len(self.schedule.order)
        if lowered.devices > 1:
            return lowered.section_of(self.schedule.levels[self.schedule.order])
        return np.arange(count) // (math.isqrt(count) + 1)

    @cached_property
    def compact(self) -> Layout:
        """Keeps a block until its last use. Cotangents live as long, the other way round."""
        # A device skips the others' sections, so nothing would clear the slots that they leave.
        if self.schedule.lowered.devices > 1:
            return self.tape
        return allocate(self.schedule, not self.on_cpu, self._last_reads)

    @cached_property
    def tape(self) -> Layout:
        """Keeps what the backward pass needs."""
        if not self.checkpoint and self.schedule.lowered.devices == 1:
            return allocate(self.schedule, not self.on_cpu, None)
        end = np.searchsorted(self._section, self._section, "right") - 1
        return allocate(
            self.schedule, not self.on_cpu, np.where(self._last_reads <= end, end, len(end))
        )

    @cached_property
    def rounds(self) -> Rounds:
        return Rounds(self.schedule.order_kernels, self.on_cpu)

    @cached_property
    def sections(self) -> Rounds:
        return Rounds(self.schedule.order_kernels, self.on_cpu, self._section)

    @cached_property
    def is_shallow(self) -> bool:
        return len(np.unique(self.schedule.levels // LEVELS_PER_HEIGHT)) <= _SHALLOW

    @cached_property
    def needs_guards(self) -> bool:
        return not self.is_shallow or not self.schedule.lowered.is_sparse

    @cached_property
    def is_banded(self) -> bool:
        """Whether every table between latents is read by its diagonals."""
        lowered = self.schedule.lowered
        patterns = [each for each in lowered.patterns if len(each.sizes) > 1]
        return bool(patterns) and all(diagonals(each, lowered.bands) for each in patterns)

    @cached_property
    def multiplications(self) -> int:
        """For one row, were no contraction factored."""
        kernels = self.schedule.kernels
        return sum(k.children[0].size * math.prod(k.pattern.sizes) for k in kernels)


def lower_circuit(
    circuit: Circuit,
    *,
    rows: int = 1,
    lookups: bool = False,
    evidence: bool = True,
    devices: int = 1,
) -> Lowered:
    """With `lookups`, dense layers read tables in place, which is faster but hides the inputs."""
    if devices == 1 and not circuit.structure.compact and (tree := _tree(circuit.structure.parts)):
        of_factors = all(isinstance(leaf, Identity) for leaf in circuit.leaves)
        if of_factors and (
            small := _for_small_tables(tree, _TILE_ROWS if rows >= _TILE_ROWS else 1)
        ):
            return small
        pool = compile_tiles(tree, True, in_logs=False)[1].size if rows > 1 else 0
        if rows * pool <= _TILED_ENTRIES_PER_PATTERN * len(tree.patterns):
            return tree
    finite = [(i,) for i, leaf in enumerate(circuit.leaves) if isinstance(leaf, FiniteLeaf)]
    small_logs = circuit.num_vars <= _FEW_VARIABLES and len(finite) == len(circuit.leaves)
    tabular, parts = frozenset(finite if lookups else ()), circuit.structure.parts
    return _lower(parts, tabular, evidence, small_logs, devices, _bands(circuit))


@functools.lru_cache(maxsize=16)
def _tree(parts: tuple[Graph, ...]) -> Lowered | None:
    """The terms for tiles, if a kernel for each pattern would take long to compile."""
    graph, *others = parts
    if others or not (graph.is_dense and graph.is_structured):
        return None
    patterns = {graph.patterns[each]._replace(leaves=()) for each in np.unique(graph.layer_pattern)}
    contractions = sum(len(pattern.tables) + 1 for pattern in patterns)
    if contractions <= _FEW_CONTRACTIONS or graph.num_regions > _MOST_REPEATS * len(patterns):
        return None
    if written_entries(graph) > _MOST_TILED_ENTRIES:
        return None
    return dataclasses.replace(lower(parts, frozenset(), False, 1), suits_tiles=True)


@functools.lru_cache(maxsize=16)
def _for_small_tables(tree: Lowered, rows: int) -> Lowered | None:
    """The terms with tiles for so many rows at once, if the typical table is small."""
    sizes = [pattern.count(table.axes) for pattern in tree.patterns for table in pattern.tables]
    is_small = bool(sizes) and np.median(sizes) <= _SMALL_TABLE
    if not is_small or rows * compile_tiles(tree, True, False)[1].size > _MOST_TILED_ENTRIES:
        return None
    return tree if rows == 1 else dataclasses.replace(tree, tile_rows=rows)


def tile_bytes(parts: tuple[Graph, ...]) -> int:
    """The memory for one row's value, with its tables of offsets, or 0 if it is not tiled."""
    if not (lowered := _tree(parts)):
        return 0
    passes = [compile_tiles(lowered, True, in_logs)[1] for in_logs in (False, True)]
    tables = sum(kernel.bytes for each in passes for kernel in each.kernels)
    return price(parts[0]).bytes + tables + BYTES_PER_NUMBER * max(each.size for each in passes)


def compile_tiles(
    lowered: Lowered, on_cpu: bool, in_logs: bool, maximize: bool = False, outsides: bool = False
) -> tuple[Network, tiles.Tiling]:
    costs = tile_shapes.LOGS if in_logs else tile_shapes.LINEAR
    if on_cpu and lowered.tile_rows > 1:
        costs = tile_shapes.for_rows(costs, lowered.tile_rows)
    return _tiles(
        lowered, costs if on_cpu else tile_shapes.on_accelerator(costs), maximize, outsides
    )


@functools.lru_cache(maxsize=32)
def _tiles(
    lowered: Lowered, costs: tile_shapes.Costs, maximize: bool, outsides: bool
) -> tuple[Network, tiles.Tiling]:
    net = with_outsides(network(lowered, maximize)) if outsides else network(lowered, maximize)
    return net, tiles.tile(net, costs)


def _bands(circuit: Circuit) -> Bands:
    found = []
    for number, bank in enumerate(circuit.weights):
        mask = bank.nonzero()
        if mask is not None and mask.ndim > 1 and mask.shape[-2] == mask.shape[-1]:
            size = mask.shape[-1]
            start, end = np.nonzero(mask.reshape(-1, size, size).any(0))
            offsets = np.unique(end - start).tolist()
            if 0 < len(offsets) <= min(SCALAR_ARITY, size // _ENTRIES_PER_DIAGONAL):
                found.append((number, size, tuple(offsets)))
    return tuple(found)


@functools.lru_cache(maxsize=16)
def _lower(
    parts: tuple[Graph, ...],
    tabular: frozenset[tuple[int]],
    evidence: bool,
    small_logs: bool,
    devices: int,
    bands: Bands,
) -> Lowered:
    graphs = parts if evidence else [share_regions(part) for part in parts]
    return dataclasses.replace(lower(graphs, tabular, small_logs, devices), bands=bands)


def compile_program(lowered: Lowered, rows: int, on_cpu: bool, checkpoint: bool = False) -> Program:
    # Batches of about the same size share a program.
    return _compile(lowered, 2 ** (max(rows, 1) - 1).bit_length(), on_cpu, checkpoint)


@functools.lru_cache(maxsize=16)
def _compile(lowered: Lowered, rows: int, on_cpu: bool, checkpoint: bool) -> Program:
    hardware = ACCELERATOR if not on_cpu else CPU_SPARSE if lowered.is_sparse else CPU
    return Program(schedule(lowered, rows, hardware), checkpoint, on_cpu)
