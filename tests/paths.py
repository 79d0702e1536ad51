"""Forces the engine down one evaluation path. No other test helper knows how it chooses."""

import contextlib
import math

import jax
import jax.numpy as jnp
import pytest

from jaxpc.engine import calls, descend, dispatch, host
from jaxpc.engine.compile.program import Program
from jaxpc.engine.machines import bitwise
from jaxpc.engine.machines.direct import DirectMachine
from jaxpc.engine.machines.pooled import PooledMachine
from jaxpc.engine.semirings.floating import Floating
from jaxpc.engine.semirings.scaled import Scaled

LOG, SCALED, FALLBACK, BITWISE = "log space", "scaled", "fallback", "bitwise"
HOST, ACCELERATOR = "host", "accelerator"


@contextlib.contextmanager
def forced(path, pooled=False):
    """Gives `reached()`, which says whether the path has run since it was last asked.

    Small circuits run without pools, unless `pooled`.
    With `alone`, no other may have. Second derivatives always end in log space.
    The records are made when a program runs, so a branch that is only compiled does not count.
    """
    ran = set()

    def recorded(function, name):
        def wrapper(*arguments, **keywords):
            own = name(*arguments)
            jax.debug.callback(lambda: ran.add(own))
            return function(*arguments, **keywords)

        return wrapper

    def reached(alone=True):
        jax.effects_barrier()
        seen = set(ran)
        ran.clear()
        if path == FALLBACK:
            return seen == {SCALED, LOG}
        return path in seen if path == BITWISE or not alone else seen == {path}

    def semiring(machine, *_):
        if not machine.program.on_cpu:
            return ACCELERATOR
        return SCALED if isinstance(machine.semiring, Scaled) else LOG

    with pytest.MonkeyPatch.context() as patch:
        for machine in DirectMachine, PooledMachine:
            patch.setattr(machine, "forward", recorded(machine.forward, semiring))
        if pooled or path == ACCELERATOR:
            patch.setattr(Program, "runs", property(lambda _: None))
        evaluator = bitwise.evaluator

        def on_bits(circuit):
            function, rows = evaluator(circuit)
            return recorded(function, lambda *_: BITWISE), rows

        patch.setattr(bitwise, "evaluator", on_bits)
        patch.setattr(dispatch, "_WORTH_TESTING_DETERMINISM", 1 if path == BITWISE else math.inf)
        patch.setattr(descend, "_WORTH_SCALING", 0)
        for limit in "_LITTLE", "_LITTLE_FOR_A_ROW":
            patch.setattr(dispatch, limit, math.inf if path in (LOG, BITWISE) else 0)
        if path == HOST:
            patch.setattr(calls, "_MOST_HOST_CALLS", 10**6)
            patch.setattr(host._Evaluation, "root", recorded(host._Evaluation.root, lambda _: HOST))
        if path == ACCELERATOR:
            # What an accelerator would be given, run here. No run is short enough to be unrolled.
            program = dispatch.Task.program
            patch.setattr(
                dispatch.Task, "program", lambda t, _, rows: program(t, ACCELERATOR, rows)
            )
            patch.setattr("jaxpc.engine.loops._RUNS_PER_KERNEL", 0)
        if path in (LOG, SCALED, FALLBACK):
            # Without guards, values alone are computed in log space, and gradients never are.
            patch.setattr(Program, "needs_guards", property(lambda _: True))
        if path == FALLBACK:
            # The scaled pass gives wrong numbers and owns up, so only the fallback can be right.
            for own in Scaled, Floating:
                patch.setattr(own, "lift", lambda s, x, axes, f=own.lift: f(s, x / 2, axes))
            patch.setattr(Scaled, "lost", lambda _, value: jnp.ones(value.body.shape, bool))
        calls._programs.clear()
        jax.clear_caches()
        yield reached
    calls._programs.clear()
    jax.clear_caches()
