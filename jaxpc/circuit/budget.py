"""The limit on what a transformation may build."""

import dataclasses
import math

from jaxpc.errors import TooLargeError

MAX_BYTES = 4 * 2**30
BYTES_PER_NUMBER = 4
BYTES_PER_EDGE = 16
# Enumerating live edges sorts and copies them, so each takes far more than it is stored in.
BYTES_PER_JOINED_EDGE = 256


@dataclasses.dataclass
class Budget:
    """Counts the memory that a result needs, and refuses before it is allocated."""

    limit: float
    task: str
    way_out: str = ""
    spent: int = 0
    peak: int = 0

    def check(self, more: int) -> None:
        self.peak = max(self.peak, self.spent + more)
        if self.spent + more > self.limit:
            raise TooLargeError(
                f"{self.task} needs at least {format_count(self.spent + more)} bytes, past the "
                f"limit of {format_count(self.limit)}. {self.way_out}Pass a larger `max_bytes` "
                "if the memory is there."
            )

    def spend(self, more: int) -> None:
        self.check(more)
        self.spent += more

    def check_edges(self, count: int) -> None:
        self.check(count * BYTES_PER_JOINED_EDGE)

    def spend_edges(self, count: int) -> None:
        self.spend(count * BYTES_PER_JOINED_EDGE)


def format_count(count: float) -> str:
    """Short text for a number that may be too large for a float."""
    if count < 10**12:
        return f"{int(count):,}"
    exponent, fraction = divmod(math.log10(count), 1)
    return f"{10**fraction:.1f}e{int(exponent)}"
