"""Forces the engine down one evaluation path. No other test helper knows how it chooses."""

import contextlib
import math

import jax
import jax.numpy as jnp
import pytest

from jaxpc.engine import calls, descend, dispatch
from jaxpc.engine.compile import program
from jaxpc.engine.compile.chain import as_chain
from jaxpc.engine.machines import bitwise
from jaxpc.engine.machines.chain import ChainMachine
from jaxpc.engine.machines.pooled import PooledMachine
from jaxpc.engine.machines.tiled import TiledMachine
from jaxpc.engine.semirings.floating import Floating
from jaxpc.engine.semirings.scaled import Scaled
from jaxpc.engine.semirings.tile_spaces import LinearSpace

LOG, SCALED, FALLBACK = "log space", "scaled", "fallback"
CHAIN, POOLS, TILES, BITS = "chain", "pools", "tiles", "bits"


def machines(circuit):
    """Those that can run any evidence on this circuit."""
    graph, *others = circuit.structure.parts
    with _own_choices() as patch:
        patch.setattr(program, "_FEW_CONTRACTIONS", math.inf)
        is_chain = bool(as_chain(program.lower_circuit(circuit, lookups=True)))
    is_tree = not others and graph.is_dense and graph.is_structured
    return [POOLS] + [CHAIN] * is_chain + [TILES] * is_tree


@contextlib.contextmanager
def _own_choices():
    """A patch whose effects on the engine's choices are not mixed with any made before or after."""

    def forget():
        for cached in calls._program, program._tree, program._compile:
            cached.cache_clear()

    with pytest.MonkeyPatch.context() as patch:
        forget()
        try:
            yield patch
        finally:
            forget()


@contextlib.contextmanager
def forced(semiring, machine=None, accelerator=False, fallback=True):
    """Gives `reached()`, which says whether the path has run since it was last asked.

    With `alone`, no other semiring may have. Second derivatives always end in log space.
    A function that was jitted before keeps its path, so jit a new one, or call a query eagerly.
    The records are made when a program runs, so a branch that is only compiled does not count.

    Args:
        semiring: `LOG`, `SCALED`, or `FALLBACK` for the one behind the other.
        machine: By default, the engine's own choice.
        accelerator: Whether to run here what an accelerator would be given.
        fallback: Whether to compile log space behind pools. If not, a pass that is lost
            still counts as having run it.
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
        seen = {
            own_semiring
            for own, own_semiring, on_cpu in ran
            if machine in (None, own) and on_cpu != accelerator
        }
        ran.clear()
        wanted = {SCALED, LOG} if semiring == FALLBACK else {semiring}
        return seen == wanted if alone else seen >= wanted

    def of_blocks(own, *_):
        return POOLS, SCALED if isinstance(own.semiring, Scaled) else LOG, own.program.on_cpu

    def of_tiles(own, space, *_):
        return TILES, LOG if space.in_logs else SCALED, own.on_cpu

    def unguarded(forward, name):
        def wrapper(own, keep):
            up, (kind, _, on_cpu) = forward(own, keep), name(own)
            if up.lost is not None:
                jax.debug.callback(
                    lambda x: ran.update([(kind, LOG, on_cpu)] * int(x)), up.lost.any()
                )
            return up._replace(lost=None)

        return wrapper

    def on_bits(circuit, evaluator=bitwise.evaluator):
        function, rows = evaluator(circuit)
        return recorded(function, lambda *_: (BITS, LOG, True)), rows

    with _own_choices() as patch:
        patch.setattr(PooledMachine, "forward", recorded(PooledMachine.forward, of_blocks))
        for method, space in ("_up_linear", SCALED), ("_step_in_logs", LOG):
            own = recorded(
                getattr(ChainMachine, method), lambda m, *_, s=space: (CHAIN, s, m.on_cpu)
            )
            patch.setattr(ChainMachine, method, own)
        patch.setattr(TiledMachine, "_fill", recorded(TiledMachine._fill, of_tiles))
        if not fallback:
            patch.setattr(PooledMachine, "forward", unguarded(PooledMachine.forward, of_blocks))
        patch.setattr(bitwise, "evaluator", on_bits)
        # test_wired_chain.py covers that machine, which would take these circuits from the pools.
        patch.setattr(dispatch, "as_chain", lambda *_: None)
        patch.setattr(dispatch, "_WORTH_TESTING_DETERMINISM", 1 if machine == BITS else math.inf)
        patch.setattr(descend, "_WORTH_SCALING", 0)
        if machine:
            patch.setattr(program, "_FEW_CONTRACTIONS", -1 if machine == TILES else math.inf)
            patch.setattr(program, "_TILED_ENTRIES_PER_PATTERN", 2**40)
        if machine == POOLS:
            patch.setattr(program, "as_chain", lambda _: None)
        if accelerator:
            # No run is short enough to be unrolled.
            patch.setattr(dispatch, "CPU", None)
            patch.setattr("jaxpc.engine.loops._RUNS_PER_KERNEL", 0)
        for limit in "_LITTLE", "_LITTLE_FOR_A_ROW":
            patch.setattr(dispatch, limit, math.inf if semiring == LOG else 0)
        if semiring == LOG:
            patch.setattr(
                dispatch, "TiledMachine", lambda *own: TiledMachine(*own[:2], False, *own[3:])
            )
        if machine != BITS:
            # Without guards, values alone are computed in log space, and gradients never are.
            patch.setattr(program.Program, "needs_guards", property(lambda _: True))
        if semiring == FALLBACK:
            # The scaled pass gives wrong numbers and owns up, so only the fallback can be right.
            for each in Scaled, Floating, LinearSpace:
                patch.setattr(each, "lift", lambda s, x, rest, f=each.lift: f(s, x / 2, rest))
            patch.setattr(
                ChainMachine, "_floored", lambda m: (m.inputs.logs * jnp.nan, m.tables.logs)
            )
            patch.setattr(Scaled, "lost", lambda _, value: jnp.ones(value.body.shape, bool))
            patch.setattr(LinearSpace, "value", lambda _, root, *__: (root, root == root))
        yield reached
