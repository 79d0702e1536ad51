"""Records arithmetic on rule weights, to be replayed in log space on any values of them."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpc.circuit.logspace import logsumexp
from jaxpc.errors import TooLargeError
from jaxpc.structure.arrays import offsets, ranges

MAX_OPERATIONS = 2_000_000
ONE = 0
_ADD, _MULTIPLY, _STAR = range(3)
# Nearer to 1 than this, float32 cannot tell a geometric series from one that diverges.
_LARGEST_LOG_RATIO = -1e-6


class Formula:
    """A list of positive values, named by position: 1, the inputs, then each operation's result."""

    def __init__(self, logs: Sequence[float]) -> None:
        self.logs = [0.0, *logs]
        self.levels = [0] * len(self.logs)
        self.operations: list[tuple[int, int, int]] = []

    def add(self, a: int | None, b: int) -> int:
        """`a + b`, where None stands for 0."""
        if a is None:
            return b
        low, high = sorted((self.logs[a], self.logs[b]))
        return self._record(_ADD, a, b, high + math.log1p(math.exp(low - high)))

    def multiply(self, a: int, b: int) -> int:
        if ONE in (a, b):
            return max(a, b)
        return self._record(_MULTIPLY, a, b, self.logs[a] + self.logs[b])

    def converges(self, a: int) -> bool:
        return self.logs[a] < _LARGEST_LOG_RATIO

    def star(self, a: int) -> int:
        """`1 + a + a^2 + ...`, which must converge."""
        return self._record(_STAR, a, a, -math.log(-math.expm1(self.logs[a])))

    def _record(self, operation: int, a: int, b: int, log: float) -> int:
        if len(self.operations) >= MAX_OPERATIONS:
            raise TooLargeError(
                f"Removing the grammar's unit and empty rules takes over {MAX_OPERATIONS:,} steps."
            )
        self.operations.append((operation, a, b))
        self.levels.append(1 + max(self.levels[a], self.levels[b]))
        self.logs.append(log)
        return len(self.logs) - 1

    def integers(self, outputs: np.ndarray) -> np.ndarray:
        """These values exactly, for a formula with no inputs, in which no series converges."""
        values = [1]
        for operation, a, b in self.operations:
            values.append(values[a] + values[b] if operation == _ADD else values[a] * values[b])
            if values[-1] >= 2**63:
                raise TooLargeError("Unit and empty rules give one string over 2^63 derivations.")
        return np.array(values, np.int64)[outputs]

    def program(self, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`[steps, 3, width]` independent operations for `replay`, and where it puts `outputs`."""
        count = len(self.operations)
        inputs = len(self.logs) - count
        levels = np.array(self.levels[inputs:], int)
        sizes = np.bincount(levels)[1:]
        width = count // max(len(sizes), 1) + 1
        starts = offsets(-(-sizes // width) * width)
        slot = np.empty(count, int)
        slot[np.argsort(levels, kind="stable")] = ranges(starts[:-1], sizes)
        position = np.concatenate([np.arange(inputs), inputs + slot])
        steps = np.zeros((starts[-1], 3), np.int32)
        operations = np.array(self.operations, int).reshape(-1, 3)
        steps[slot] = np.column_stack([operations[:, 0], position[operations[:, 1:]]])
        return steps.reshape(-1, width, 3).swapaxes(1, 2), position[outputs].astype(np.int32)


def replay(steps: np.ndarray, logs: Float[Array, " inputs"]) -> Float[Array, " values"]:
    """The log of every value of a program, from the logs of its inputs."""
    count, _, width = steps.shape
    values = jnp.pad(logs, (1, count * width))
    if not count:
        return values

    def step(values: Array, work: tuple[Array, Array]) -> tuple[Array, None]:
        start, (operation, a, b) = work
        a, b = values[a], values[b]
        series = -jnp.log(-jnp.expm1(jnp.where(operation == _STAR, a, -1)))
        result = jnp.where(operation == _ADD, logsumexp(jnp.stack([a, b]), 0), a + b)
        result = jnp.where(operation == _STAR, series, result)
        return jax.lax.dynamic_update_slice(values, result, (start,)), None

    starts = 1 + len(logs) + width * jnp.arange(count)
    return jax.lax.scan(step, values, (starts, jnp.asarray(steps)))[0]
