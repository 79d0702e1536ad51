"""Checks of parameters: that they fit their circuit, are numbers, and suit their precision."""

import warnings
import weakref
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpc.circuit.weights import is_readable
from jaxpc.util.reporting import callers_level

Shape = tuple[int, ...]
# For each bank, the name of its class and the shapes of its parameters.
Shapes = tuple[tuple[str, tuple[Shape, ...]], ...]
# JAX's arrays never change, so each is read once however many calls it is given to.
_valid: weakref.WeakValueDictionary[tuple, jax.Array] = weakref.WeakValueDictionary()
# Rounding matters once it moves a value by this share of a standard deviation.
NOTICEABLE = 0.01


def parameter_shapes(circuit: Any) -> Shapes:
    return tuple(
        (type(bank).__name__, tuple(getattr(each, "shape", ()) for each in jax.tree.leaves(bank)))
        for bank in (*circuit.weights, *circuit.leaves)
    )


def require_shapes(circuit: Any, built: Shapes) -> None:
    """Raises if a table is not of the shape that the graph indexes, which would go unnoticed."""
    if (now := parameter_shapes(circuit)) == built:
        return
    if len(now) != len(built):
        raise ValueError(f"The circuit was built with {len(built)} banks, but it has {len(now)}.")
    count = len(circuit.weights)
    for i, (bank, own) in enumerate(zip(now, built, strict=True)):
        name = f"circuit.weights[{i}]" if i < count else f"circuit.leaves[{i - count}]"
        if bank == own:
            continue
        # Another family may take a bank's place, if it has as many units.
        if i >= count and bank[0] != own[0] and _units(*bank) == _units(*own):
            continue
        shapes, expected = (", ".join(map(str, each[1])) or "none" for each in (bank, own))
        if bank[0] == own[0] and _is_stack(bank[1], own[1]):
            raise ValueError(
                f"This is a stack of circuits: {name} has shape {shapes}, where one circuit has "
                f"{expected}. Map the call over the stack with `jax.vmap`, or take one member with "
                "`jax.tree.map(lambda p: p[i], stack)`."
            )
        raise ValueError(
            f"{name} is a {bank[0]} of shape {shapes}, but the circuit was built with a {own[0]} "
            f"of shape {expected}. For tables of another size, build a new circuit."
        )


def _units(family: str, shapes: tuple[Shape, ...]) -> set[Shape]:
    return {shape[:-1] if family == "Categorical" else shape for shape in shapes}


def _is_stack(shapes: tuple[Shape, ...], built: tuple[Shape, ...]) -> bool:
    pairs = zip(shapes, built, strict=False)
    return any((extra := len(now) - len(own)) > 0 and now[extra:] == own for now, own in pairs)


def require_numbers(tree: Any) -> None:
    """Raises if a parameter that can be read is NaN, or an infinity that has no meaning for it."""
    for position, (array, refused) in enumerate(_with_refused(tree)):
        if _is_valid(array, refused):
            continue
        values = np.asarray(array, float)
        index = np.argwhere(_invalid(np, values, refused))[0].tolist()
        value = values[tuple(index)]
        path = jax.tree_util.keystr(jax.tree.leaves_with_path(tree)[position][0])
        raise ValueError(
            f"The parameter circuit{path}{index or ''} is "
            f"{'NaN' if np.isnan(value) else f'infinite ({value:+})'}. If training made it so, "
            "look for a loss that was not finite or a step that was too large."
        )


def nan_if_invalid(tree: Any, value: jax.Array) -> jax.Array:
    """The value, or NaN if a traced parameter is one that `require_numbers` would refuse."""
    for array, refused in _with_refused(tree):
        if isinstance(array, jax.core.Tracer):
            value = jnp.where(_invalid(jnp, array, refused).any(), jnp.nan, value)
    return value


def _with_refused(tree: Any) -> Iterator[tuple[Any, tuple[float, ...]]]:
    """Each parameter, with the infinities that its class lists in `_refused`."""
    for node in jax.tree.leaves(tree, is_leaf=lambda node: hasattr(type(node), "_refused")):
        refused = getattr(type(node), "_refused", ())
        for i, array in enumerate(jax.tree.leaves(node)):
            yield array, refused[i] if i < len(refused) else ()


def _invalid(xp: Any, values: Any, refused: tuple[float, ...]) -> Any:
    found = xp.isnan(values)
    for infinity in refused:
        found = found | (values == infinity)
    return found


def _is_valid(array: Any, refused: tuple[float, ...]) -> bool:
    if isinstance(array, np.ndarray | np.floating | float):
        return not _invalid(np, array, refused).any()
    if (id(array), refused) in _valid or not (isinstance(array, jax.Array) and is_readable(array)):
        return True
    # NumPy reads a CPU's array in place, and has nothing to compile.
    xp = np if all(device.platform == "cpu" for device in array.devices()) else jnp
    with jax.ensure_compile_time_eval():
        if _invalid(xp, xp.asarray(array), refused).any():
            return False
    _valid[id(array), refused] = array
    return True


def warn_if_rounded(
    name: str, given: np.ndarray, held: np.ndarray, std: np.ndarray, dtype: np.dtype
) -> None:
    """Warns if a value as `dtype` holds it is noticeably far from the one given."""
    given, held, std = np.broadcast_arrays(given, held, std)
    if not (moved := np.abs(held - given) > NOTICEABLE * std).any():
        return
    first = tuple(np.argwhere(moved)[0])
    warnings.warn(
        f"In {name}, {dtype} rounds {given[first].item()!r} to {held[first].item()!r}, which "
        f"matters to a leaf whose standard deviation is {std[first]:.3g}. Subtract an offset from "
        "the data, or turn on `jax_enable_x64` and use float64 parameters.",
        stacklevel=callers_level(),
    )
