"""The one place that chooses how a circuit is evaluated."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxpc.circuit.circuit import Circuit
from jaxpc.circuit.properties import decide_determinism
from jaxpc.engine.compile.chain import Chain, as_chain
from jaxpc.engine.compile.lower import Lowered
from jaxpc.engine.compile.program import Program, compile_program
from jaxpc.engine.loops import any_of
from jaxpc.engine.machines import bitwise
from jaxpc.engine.machines.base import Codes, Feeds, Machine, Pass
from jaxpc.engine.machines.chain import ChainMachine
from jaxpc.engine.machines.pooled import PooledMachine, SplitMachine
from jaxpc.engine.machines.signed import SignedMachine
from jaxpc.engine.machines.tiled import TiledMachine
from jaxpc.engine.machines.wired_chain import WiredChainMachine
from jaxpc.engine.primitive import CPU
from jaxpc.engine.semirings.base import Semiring
from jaxpc.engine.semirings.floating import Floating
from jaxpc.engine.semirings.logarithmic import Logarithmic, log_max, log_sum
from jaxpc.engine.semirings.scaled import Scaled
from jaxpc.engine.semirings.signed import SignedFloating, SignedScaled

T = TypeVar("T")
# Below this many multiplications, for a row and for all, log space takes a few milliseconds, and
# there is only one semiring to compile.
_LITTLE_FOR_A_ROW, _LITTLE = 2**12, 2**20
# With more terms in a layer, the guard of `SignedScaled` would give up on every row.
_BOUNDED_TERMS = 2**80
# A wired chain keeps a block for each edge and row. On more, pools repay their compilation.
_WIRED_NUMBERS, _WIRED_STATES = 2**21, 32
# The test takes up to a second or two, once, and then makes a sparse circuit several times faster.
_WORTH_TESTING_DETERMINISM, _DETERMINISM_BYTES = 2**24, 2**28


class Task(NamedTuple):
    """What to evaluate, before the platform is known."""

    lowered: Lowered
    checkpoint: bool = False

    @property
    def is_tiled(self) -> bool:
        return self.lowered.suits_tiles and not self.checkpoint

    def program(self, platform: str, rows: int) -> Program:
        return compile_program(self.lowered, rows, platform == CPU, self.checkpoint)

    def fastest(self, platform: str, logs: Feeds, codes: Codes, value_only: bool) -> Machine:
        """The machine to try first. Where its pass is lost, `in_logs` is needed."""
        if self.is_tiled:
            return TiledMachine(self.lowered, platform == CPU, True, logs, codes.shape[1], False)
        own = self.program(platform, rows := codes.shape[1])
        if wired := wiring(own, rows):
            return WiredChainMachine(wired, logs)
        return block_machine(own, first_semiring(own, rows, value_only), logs, codes)

    def in_logs(
        self,
        platform: str,
        logs: Feeds,
        codes: Codes,
        value_only: bool = False,
        maximize: bool = False,
    ) -> Machine:
        """A machine in which nothing underflows, and which JAX can differentiate forwards."""
        if self.is_tiled:
            return TiledMachine(
                self.lowered, platform == CPU, False, logs, codes.shape[1], maximize
            )
        own = self.program(platform, codes.shape[1])
        return block_machine(own, log_semiring(own, value_only, maximize), logs, codes)


class SignedTask(Task):
    """A task whose feeds and root are `Wide` numbers. It runs on the pooled machine."""

    @property
    def is_tiled(self) -> bool:
        return False

    def fastest(self, platform: str, logs: Feeds, codes: Codes, value_only: bool) -> Machine:
        own = self.program(platform, rows := codes.shape[1])
        if not self.has_matrix_products(own, rows):
            return self.in_logs(platform, logs, codes)
        return SignedMachine(own, SignedScaled(own.on_cpu, value_only), logs, codes)

    def in_logs(
        self,
        platform: str,
        logs: Feeds,
        codes: Codes,
        value_only: bool = False,
        maximize: bool = False,
    ) -> Machine:
        return SignedMachine(self.program(platform, codes.shape[1]), SignedFloating(), logs, codes)

    def has_matrix_products(self, program: Program, rows: int) -> bool:
        """Whether to try `SignedScaled` first."""
        bounded = all(pattern.terms <= _BOUNDED_TERMS for pattern in self.lowered.patterns)
        return bounded and not self.lowered.is_sparse and program.multiplications * rows >= _LITTLE


def by_bits(circuit: Circuit, task: Task, platform: str, rows: int) -> bool:
    """Whether complete rows are evaluated on bits."""
    if not task.lowered.is_sparse or task.is_tiled:
        return False
    program = task.program(platform, 1)
    return bool(
        not program.needs_guards
        and program.multiplications * rows >= _WORTH_TESTING_DETERMINISM
        and bitwise.suits(circuit)
        and decide_determinism(circuit, _DETERMINISM_BYTES)
    )


def log_semiring(program: Program, value_only: bool = False, maximize: bool = False) -> Logarithmic:
    """Plain logs round relative to the result. That suits a value, though not a gradient."""
    lowered = program.schedule.lowered
    shifted = not (lowered.small_logs or (value_only and program.is_shallow))
    return Logarithmic(log_max if maximize else log_sum, shifted, lowered.bands)


def first_semiring(program: Program, rows: int, value_only: bool = False) -> Semiring:
    """The semiring to try first. If the program needs guards, log space stands behind `Scaled`."""
    if not program.needs_guards:
        # Log space gathers half as much on the way up, and takes far longer on the way down.
        return log_semiring(program, value_only=True) if value_only else Floating(program.on_cpu)
    work = program.multiplications
    # A banded chain leaves most states far behind, and in log space costs little for each.
    if (work < _LITTLE_FOR_A_ROW and work * rows < _LITTLE) or program.is_banded:
        return log_semiring(program, value_only=value_only)
    return (Floating if program.schedule.lowered.is_sparse else Scaled)(program.on_cpu)


def wiring(program: Program, rows: int) -> Chain | None:
    """The program for a `WiredChainMachine`, if it is one that pools would take long to compile."""
    lowered = program.schedule.lowered
    plain = program.on_cpu and not (program.checkpoint or program.is_chain) and lowered.devices == 1
    if not (plain and lowered.inputs and isinstance(first_semiring(program, rows), Scaled)):
        return None
    if (width := lowered.inputs[0].width) > _WIRED_STATES:
        return None
    return as_chain(lowered, _WIRED_NUMBERS // (rows * width))


def block_machine(program: Program, semiring: Semiring, logs: Feeds, codes: Codes) -> Machine:
    if program.chain and isinstance(semiring, Logarithmic | Scaled):
        linear = isinstance(semiring, Scaled)
        in_logs = semiring if isinstance(semiring, Logarithmic) else log_semiring(program)
        return ChainMachine(program.chain, program.on_cpu, in_logs, linear, logs, codes)
    split = program.schedule.lowered.devices > 1
    return (SplitMachine if split else PooledMachine)(program, semiring, logs, codes)


def unless_lost(
    machine: Machine, up: Pass, fast: T, in_logs: Callable[[], T], also: Array | bool = False
) -> T:
    """`fast`, which came from this pass of the machine, or `in_logs()` if it may be wrong."""
    if up.lost is None:
        return fast
    return jax.lax.cond(machine.agreed(any_of(up.lost | also)), in_logs, lambda: fast)


def redone_if_lost(machine: Machine, up: Pass, in_logs: Callable[[], Pass]) -> Pass:
    """The pass, or if any row is lost, one in log space with every row marked as lost.

    The second pass takes the first one's place in memory, so it must keep no more than that did.
    """
    lost = machine.agreed(any_of(up.lost))

    def redo(state: tuple) -> tuple:
        values, _, pools = in_logs()
        kept = jax.tree.map(lambda old, new: old if new is None else new, state[2], pools)
        return False, values, kept

    # The loop runs once at most. A conditional would copy the pools where nothing is lost.
    _, values, pools = jax.lax.while_loop(lambda state: state[0], redo, (lost, up.values, up.pools))
    return Pass(values, jnp.broadcast_to(lost, values.shape), pools)
