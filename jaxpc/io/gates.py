"""Scopes and sizes of the explicit nodes that .nnf and .jpc files are read into."""

from collections.abc import Iterable, Iterator

from jaxpc.errors import FormatError
from jaxpc.io.files import BYTES_PER_EDGE, check_edges


class Scopes:
    """Sets of variables as the bits of an integer, and the count of what has been built."""

    def __init__(self, max_bytes: float) -> None:
        self.max_bytes = max_bytes
        self.bits: dict[int, int] = {}
        self.variables: list[int] = []
        self.known: dict[int, int] = {}
        self.edges = 0

    def spend(self, edges: int) -> None:
        self.edges += edges
        check_edges(self.edges, self.max_bytes)

    def keep(self, mask: int) -> int:
        """One copy of each set. On a long chain the sets, not the edges, fill the memory."""
        if mask not in self.known:
            self.spend(mask.bit_length() // (8 * BYTES_PER_EDGE))
        return self.known.setdefault(mask, mask)

    def of(self, var: int) -> int:
        if var not in self.bits:
            self.bits[var] = self.keep(1 << len(self.variables))
            self.variables.append(var)
        return self.bits[var]

    def members(self, mask: int) -> Iterator[int]:
        while mask:
            bit = mask.bit_length() - 1
            mask ^= 1 << bit
            yield self.variables[bit]

    def disjoint_union(self, masks: Iterable[int]) -> int:
        union = 0
        for mask in masks:
            if shared := union & mask:
                raise FormatError(
                    "the circuit is not decomposable: two children of this node share variable "
                    f"{next(self.members(shared)) + 1}."
                )
            union |= mask
        return self.keep(union)
