"""The one place that chooses how a circuit is evaluated."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
from jaxtyping import Array, Bool, Int

from jaxpc.circuit.circuit import MIXTURE, PRODUCT, Circuit
from jaxpc.circuit.properties import decide_determinism
from jaxpc.engine.compile.lower import Lowered
from jaxpc.engine.compile.program import Program, compile_program
from jaxpc.engine.feeds import multiplies_densities
from jaxpc.engine.machines import bitwise
from jaxpc.engine.machines.base import Feeds, Machine
from jaxpc.engine.machines.direct import DirectMachine
from jaxpc.engine.machines.pooled import PooledMachine, SplitMachine
from jaxpc.engine.primitive import CPU
from jaxpc.engine.semirings.base import Semiring
from jaxpc.engine.semirings.contract import Reduce
from jaxpc.engine.semirings.floating import Floating
from jaxpc.engine.semirings.logarithmic import Logarithmic, log_sum, running_log_sum
from jaxpc.engine.semirings.scaled import Scaled

T = TypeVar("T")
Codes = Int[Array, "variable row"]
# Below this much work, for a row and for all, log space alone takes a few milliseconds and saves
# seconds of compilation.
_LITTLE_FOR_A_ROW, _LITTLE = 2**12, 2**20
# With more, as in a product of trees, compiling log space costs more than running it ever does.
_MANY_KERNELS = 24
# The test takes up to a second or two, once, and then makes a sparse circuit several times faster.
_WORTH_TESTING_DETERMINISM, _DETERMINISM_BYTES = 2**24, 2**28


class Task(NamedTuple):
    """What to evaluate, before the platform is known."""

    lowered: Lowered
    checkpoint: bool = False

    def program(self, platform: str, rows: int) -> Program:
        return compile_program(self.lowered, rows, platform == CPU, self.checkpoint)


def by_operands(circuit: Circuit) -> bool:
    """Whether complete rows are cheaper on the circuit's operands, and as precise."""
    structure = circuit.structure
    if structure.operation == MIXTURE:
        return any(by_operands(each.of(circuit)) for each in structure.operands)
    # Far apart, two densities have large logs that cancel in their product's mass.
    return structure.operation == PRODUCT and not multiplies_densities(circuit)


def by_bits(circuit: Circuit, program: Program, rows: int) -> bool:
    """Whether complete rows are evaluated on bits."""
    return bool(
        not program.needs_guards
        and program.multiplications * rows >= _WORTH_TESTING_DETERMINISM
        and bitwise.suits(circuit)
        and decide_determinism(circuit, _DETERMINISM_BYTES)
    )


def log_semiring(
    program: Program, reduce: Reduce | None = None, value_only: bool = False
) -> Logarithmic:
    """Plain logs round relative to the result. That suits a value, though not a gradient."""
    if reduce is None:
        reduce = running_log_sum if len(program.schedule.kernels) > _MANY_KERNELS else log_sum
    plain = program.schedule.lowered.small_logs or (value_only and program.is_shallow)
    return Logarithmic(reduce, not plain, program.schedule.lowered.bands)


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


def machine_for(program: Program) -> type[Machine]:
    if program.schedule.lowered.devices > 1:
        return SplitMachine
    return PooledMachine if program.runs is None else DirectMachine


def make_machine(program: Program, semiring: Semiring, logs: Feeds, codes: Codes) -> Machine:
    return machine_for(program)(program, semiring, logs, codes)


def unless_lost(
    machine: Machine, root: Any, fast: T, in_logs: Callable[[], T], also: Array | bool = False
) -> T:
    """`fast`, from the machine's pass to this root, or `in_logs()` if it may be wrong."""
    semiring = machine.semiring
    if not isinstance(semiring, Scaled) or not machine.program.needs_guards:
        return fast
    return jax.lax.cond(machine.agreed(_any(semiring.lost(root) | also)), in_logs, lambda: fast)


@jax.custom_batching.custom_vmap
def _any(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    """`any`, over `vmap`'s axes too: `lax.cond` runs both branches if its predicate is batched."""
    return flags.any()


_any.def_vmap(lambda size, batched, flags: (_any(flags), False))
