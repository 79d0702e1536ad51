"""The log of a program's root, with derivatives to second order in both modes.

First derivatives in reverse mode are the machine's own pass down. The others are forward mode
through log space, which can cross any loop; the Hessian is symmetric, so that serves both ways.
In a tree of tangents None stands for zeros, and `wanted` has None where a result is not needed.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpc.engine.dispatch import Codes, SignedTask, Task, redone_if_lost, unless_lost
from jaxpc.engine.machines.base import Feeds, Pass
from jaxpc.engine.machines.signed import with_reference
from jaxpc.engine.primitive import Operation, forward_mode, likely_platform
from jaxpc.engine.semirings.wide import Wide


def log_root(task: Task, logs: Feeds, codes: Codes) -> Float[Array, " row"]:
    """Its gradient with respect to `logs` is the flow through each weight and input.

    For a `SignedTask`, the feeds and the result are `Wide` numbers in place of logs.
    """

    def joined(shared: Feeds, stored: dict[int, Array], codes: Array | None) -> tuple[Feeds, Any]:
        stored, codes = _swapped((stored, codes))
        return shared._replace(inputs=shared.inputs | stored), codes

    def jvp(arguments: tuple, tangents: tuple) -> tuple[Array, Array | None]:
        logs, codes = joined(*arguments)
        value, tape = _value_and_tape(task, logs, codes)
        return value, _tangent(task, logs, codes, value, tape, joined(*tangents)[0])

    def value(platform: str, *arguments: Any) -> Array:
        return _forward(task, platform, *joined(*arguments), keep=False)[0]

    def shapes(*arguments: Any) -> Any:
        one = _one_for_each_row(*joined(*arguments))
        return Wide(one, one.real, one) if isinstance(task, SignedTask) else one

    # Per-row inputs are a separate argument, so that a `vmap` over them folds into the rows.
    stored = {i: each for i, each in logs.inputs.items() if not task.lowered.looked_up[i]}
    shared = logs._replace(inputs={i: x for i, x in logs.inputs.items() if i not in stored})
    alone = task.lowered.devices == 1
    # Under `jax.grad` the rule replaces `value`, so tracing that would be wasted.
    operation = Operation(value, jvp, shapes=shapes if alone else None, by_rows=alone)
    return operation(shared, *_swapped((stored, codes)))


def _swapped(tree: Any) -> Any:
    return jax.tree.map(lambda each: each.swapaxes(0, 1), tree)


def log_root_and_flows(task: Task, logs: Feeds, codes: Codes) -> tuple[Array, dict[int, Array]]:
    """The log values, and their gradients with respect to the inputs."""
    value, tape = _value_and_tape(task, logs, codes)
    wanted = _nothing(logs)._replace(inputs=dict.fromkeys(logs.inputs, True))
    return value, _gradient(task, wanted, logs, codes, tape, jnp.ones_like(value)).inputs


def _forward(
    task: Task, platform: str, logs: Feeds, codes: Codes, keep: bool
) -> tuple[Array, Pass]:
    machine = task.fastest(platform, logs, codes, value_only=not keep)
    up = machine.forward(keep)

    def in_logs() -> Pass:
        return task.in_logs(platform, logs, codes, value_only=not keep).forward(keep)

    if keep and _shares_tape(task, up):
        up = redone_if_lost(machine, up, in_logs)
        return up.values, up
    return unless_lost(machine, up, up.values, lambda: in_logs().values), up


def _shares_tape(task: Task, up: Pass) -> bool:
    """Whether the tape is in log space when it is lost. A sparse or signed one has no room."""
    return up.lost is not None and not (task.lowered.is_sparse or isinstance(task, SignedTask))


def _overflowed(cotangents: Any) -> Array:
    return ~jnp.isfinite(sum(leaf.sum() for leaf in jax.tree.leaves(cotangents)))


def _value_and_tape(task: Task, logs: Feeds, codes: Codes) -> tuple[Array, Pass]:
    """The tape has the shape of the likely platform's. On another, the pass down makes its own."""

    def both(platform: str, logs: Feeds, codes: Codes) -> tuple[Array, Pass]:
        if platform == likely_platform():
            return _forward(task, platform, logs, codes, keep=True)
        shapes = jax.eval_shape(functools.partial(both, likely_platform()), logs, codes)[1]
        value = _forward(task, platform, logs, codes, keep=False)[0]
        return value, jax.tree.map(jnp.zeros_like, shapes)

    def jvp(arguments: tuple, tangents: tuple) -> tuple[tuple, tuple]:
        logs, codes = arguments
        value, tape = _value_and_tape(task, logs, codes)
        return (value, tape), (
            _tangent(task, logs, codes, value, tape, tangents[0]),
            _nothing(tape),
        )

    return Operation(both, jvp)(logs, codes)


def _tangent(task: Task, logs: Feeds, codes: Codes, value: Any, tape: Pass, move: Feeds) -> Any:
    if not isinstance(task, SignedTask):
        return _slope(task, logs, codes, tape, move)
    logs, move = with_reference(logs, value.exponent), with_reference(move, None)
    return Wide(_slope(task, logs, codes, tape, move), None, None)


def _slope(task: Task, logs: Feeds, codes: Codes, tape: Pass, direction: Feeds) -> Array | None:
    """Each row's derivative in this direction."""

    def transpose(arguments: tuple, cotangent: Array) -> Feeds:
        *fixed, wanted = arguments
        return _gradient(task, wanted, *fixed, cotangent)  # type: ignore[call-arg]

    def jvp(arguments: tuple, tangents: tuple) -> tuple[Any, Any]:
        (logs, codes, tape, direction), (move, _, _, turn) = arguments, tangents
        changes = _bend(task, logs, codes, direction, move), _slope(task, logs, codes, tape, turn)
        return _slope(task, *arguments), _sum(*changes)

    def slope(platform: str, logs: Feeds, codes: Codes, tape: Pass, direction: Feeds) -> Array:
        return _slope_in_logs(task, platform, codes, logs, direction)

    if not jax.tree.leaves(direction):
        return None
    # Under `jax.grad` this is only ever transposed.
    shapes = _one_for_each_row if task.lowered.devices == 1 else None
    return Operation(slope, jvp, transpose, shapes)(logs, codes, tape, direction)


def _gradient(
    task: Task, wanted: Feeds, logs: Feeds, codes: Codes, tape: Pass, cotangent: Array
) -> Feeds:
    def gradient(platform: str, logs: Feeds, codes: Codes, tape: Pass, cotangent: Array) -> Feeds:
        machine = task.fastest(platform, logs, codes, value_only=False)
        if platform != likely_platform():
            tape = _forward(task, platform, logs, codes, keep=True)[1]
        fast = _only(wanted, machine.backward(tape, cotangent))

        def in_logs() -> Feeds:
            if not _shares_tape(task, tape):
                return _gradient_in_logs(task, platform, wanted, codes, cotangent, logs)
            slow: Any = task.in_logs(platform, logs, codes)
            # Where only the pass down has overflowed, the tape is still in linear space.
            convert = functools.partial(slow.semiring.from_linear, already=jnp.all(tape.lost))  # type: ignore[arg-type]
            pools = {key: convert(pool) for key, pool in tape.pools.items()}
            return _only(wanted, slow.backward(tape._replace(pools=pools), cotangent))

        return unless_lost(machine, tape, fast, in_logs, _overflowed(fast))

    def jvp(arguments: tuple, tangents: tuple) -> tuple[Feeds, Feeds]:
        (logs, codes, tape, cotangent), (move, _, _, turn) = arguments, tangents
        changes = [_curvature(task, wanted, logs, codes, cotangent, move)]
        changes += [None if turn is None else _gradient(task, wanted, logs, codes, tape, turn)]
        return _gradient(task, wanted, *arguments), _sum(*changes) or _nothing(wanted)

    def transpose(arguments: tuple, direction: Feeds) -> Array | None:
        return _slope(task, *arguments[:-1], direction)  # type: ignore[call-arg]

    shapes = (lambda logs, *_: _only(wanted, logs)) if task.lowered.devices == 1 else None
    return Operation(gradient, jvp, transpose, shapes)(logs, codes, tape, cotangent)


def _curvature(
    task: Task, wanted: Feeds, logs: Feeds, codes: Codes, cotangent: Array, direction: Feeds
) -> Feeds | None:
    """The Hessian of the rows' weighted sum, times a direction."""

    def curvature(
        platform: str, logs: Feeds, codes: Codes, cotangent: Array, direction: Feeds
    ) -> Feeds:
        gradient = functools.partial(_gradient_in_logs, task, platform, wanted, codes, cotangent)
        return forward_mode(gradient, (logs,), (direction,))[1]

    def transpose(arguments: tuple, direction: Feeds) -> Feeds | None:
        *fixed, wanted = arguments
        return _curvature(task, wanted, *fixed, direction)  # type: ignore[call-arg]

    if not jax.tree.leaves(direction):
        return None
    shapes = (lambda logs, *_: _only(wanted, logs)) if task.lowered.devices == 1 else None
    return Operation(curvature, None, transpose, shapes)(logs, codes, cotangent, direction)


def _bend(task: Task, logs: Feeds, codes: Codes, first: Feeds, second: Feeds) -> Array | None:
    """Each row's second derivative in two directions."""

    def bend(platform: str, logs: Feeds, codes: Codes, first: Feeds, second: Feeds) -> Array:
        slope = functools.partial(_slope_in_logs, task, platform, codes, direction=first)
        return forward_mode(slope, (logs,), (second,))[1]

    def transpose(arguments: tuple, cotangent: Array) -> Feeds | None:
        logs, codes, first, wanted = arguments
        return _curvature(task, wanted, logs, codes, cotangent, first)

    if not jax.tree.leaves(second):
        return None
    shapes = _one_for_each_row if task.lowered.devices == 1 else None
    return Operation(bend, None, transpose, shapes)(logs, codes, first, second)


def _slope_in_logs(task: Task, platform: str, codes: Codes, logs: Feeds, direction: Feeds) -> Array:
    def value(logs: Feeds) -> Array:
        return task.in_logs(platform, logs, codes).forward(keep=False).values

    values, slopes = forward_mode(value, (logs,), (direction,))
    return jnp.where(values == -jnp.inf, 0, slopes)


def _gradient_in_logs(
    task: Task, platform: str, wanted: Feeds, codes: Codes, cotangent: Array, logs: Feeds
) -> Feeds:
    machine = task.in_logs(platform, logs, codes)
    return _only(wanted, machine.backward(machine.forward(keep=True), cotangent))


def _one_for_each_row(logs: Feeds, codes: Codes, *_: Any) -> Array:
    return codes[0].astype(logs.monomials[0].dtype)


def _only(wanted: Feeds, feeds: Feeds) -> Feeds:
    return jax.tree.map(lambda each, own: None if own is None else each, feeds, wanted)


def _nothing(tree: Any) -> Any:
    return jax.tree.map(lambda _: None, tree)


def _sum(first: Any, second: Any) -> Any:
    if first is None or second is None:
        return second if first is None else first
    return jax.tree.map(jnp.add, first, second)
