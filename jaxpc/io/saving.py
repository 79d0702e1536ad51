"""jaxpc's own format: one safetensors file, whose metadata describes the circuit."""

import hashlib
import json
import os
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import safetensors
import safetensors.numpy
from jax.typing import DTypeLike

from jaxpc.circuit.circuit import Circuit, require_circuit
from jaxpc.circuit.signed import SignedCircuit, as_signed, unchecked
from jaxpc.circuit.weights import is_traced, on_device
from jaxpc.constraints.automata.automaton import Automaton
from jaxpc.errors import FormatError
from jaxpc.io.automaton import describe_automaton, describes_automaton, rebuild_automaton
from jaxpc.io.description import DTYPES, describe, rebuild, user_families
from jaxpc.io.files import FileTooLargeError, PathLike, write_bytes
from jaxpc.io.migration import with_chains
from jaxpc.io.validation import validate
from jaxpc.util.budget import MAX_BYTES

VERSION = 3
_KEY = "jaxpc"
_SIGNED = "signed"
_BLANK = "0" * 64
_LENGTH_BYTES = 8
# The safetensors library's own limit.
_MAX_HEADER_BYTES = 100_000_000


def save(path: PathLike, circuit: Circuit | SignedCircuit | Automaton) -> None:
    """Writes a circuit or an automaton to one file that `load` opens, in all later releases too.

    The write is atomic: if it fails or is killed, an older file at `path` stays whole.

    Args:
        path: The file.
        circuit: The circuit, with its structure and parameters, or an `Automaton`.

    Raises:
        TypeError: Under `jax.jit` or `jax.grad`, or if a leaf family of yours has a field that is
            not an array, a number, a string, another module, or a tuple, list or dictionary of
            those.
        ValueError: If `load` would refuse the circuit.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     pc.save(f"{folder}/coin.jaxpc", pc.factorized([[0.1, 0.9]]))
        ...     coin = pc.load(f"{folder}/coin.jaxpc")
        >>> print(f"{np.exp(pc.log_prob(coin, [1])):.2f}")
        0.90
    """
    if isinstance(circuit, Automaton):
        return write_bytes(path, pack(*describe_automaton(circuit)))
    signed, circuit = isinstance(circuit, SignedCircuit), unchecked(circuit)
    require_circuit(circuit)
    if is_traced(circuit):
        raise TypeError("A circuit cannot be saved under jit or grad.")
    description, tensors = describe(circuit)
    try:
        validate(circuit)
    except FormatError as error:
        raise ValueError(f"The circuit cannot be saved: {error}") from None
    write_bytes(path, pack({_SIGNED: description} if signed else description, tensors))


def load(
    path: PathLike,
    *,
    families: Iterable[type] = (),
    dtype: DTypeLike | None = None,
    max_bytes: float = MAX_BYTES,
) -> Any:
    """Reads a circuit or an automaton that `save` wrote. Nothing in the file is run or imported.

    Args:
        path: The file.
        families: Your own leaf classes that the circuit uses. They are matched by name.
        dtype: The float type to give the parameters. By default they keep the one they had.
        max_bytes: The limit on the file's size.

    Returns:
        The `Circuit`, `SignedCircuit` or `Automaton` as it was saved.

    Raises:
        FormatError: If the file is cut, corrupt or from a later release, or needs a family that is
            not in `families`.
        ValueError: If the parameters are float64, JAX's x64 mode is off, and no `dtype` is given.
    """
    classes = user_families(families)
    if dtype is not None and not jnp.issubdtype(dtype, jnp.floating):
        raise TypeError(f"dtype must be a float type, not {np.dtype(dtype)}.")

    def parameter(array: np.ndarray) -> jax.Array:
        if dtype is not None and jnp.issubdtype(array.dtype, jnp.floating):
            array = array.astype(dtype)
        if jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype:
            raise _PrecisionError(
                f"{os.fspath(path)} needs {array.dtype}, which JAX gives only with `jax_enable_x64`"
                " on. Turn that on, or pass `dtype='float32'` to round the parameters."
            )
        return on_device(array)

    with open(os.fspath(path), "rb") as file:
        try:
            if (size := os.fstat(file.fileno()).st_size) > max_bytes:
                raise FileTooLargeError(
                    f"the file has {size:,} bytes, past the limit of {max_bytes:,.0f}. Pass a "
                    "larger `max_bytes` if the memory is there."
                )
            description, tensors = unpack(data := file.read(size))
            if describes_automaton(description):
                return rebuild_automaton(description, tensors)
            signed = isinstance(description, dict) and _SIGNED in description
            description = description[_SIGNED] if signed else description
            circuit = rebuild(description, tensors, classes, parameter)
            validate(circuit)
            if _record(data)["version"] < 3:
                circuit = with_chains(circuit)
        except FormatError as error:
            error.args = (f"{os.fspath(path)}: {error}",)
            raise
        except _PrecisionError as error:
            raise ValueError(*error.args) from None
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            # The checksum is right, so another program wrote this, or a family has changed since.
            raise FormatError(
                f"{os.fspath(path)}: the description is not that of a circuit ({error!r})."
            ) from error
    return as_signed(circuit) if signed else circuit


class _PrecisionError(Exception):
    """The file is sound, so this must pass the handlers that blame it."""


def pack(description: Any, tensors: dict[str, np.ndarray]) -> bytes:
    """The file. Its checksum is that of all its bytes, with zeros in the checksum's own place."""
    record = {"version": VERSION, "sha256": _BLANK, "circuit": description}
    data = safetensors.numpy.save(tensors, {_KEY: json.dumps(record, separators=(",", ":"))})
    return data.replace(_BLANK.encode(), hashlib.sha256(data).hexdigest().encode(), 1)


def unpack(data: bytes) -> tuple[Any, dict[str, np.ndarray]]:
    record = _record(data)
    if not 1 <= (version := record["version"]) <= VERSION:
        raise FormatError(
            f"the file is in version {version} of the format, and this release of jaxpc reads up "
            f"to version {VERSION}. Upgrade jaxpc."
        )
    claimed = str(record.get("sha256")).encode()
    if hashlib.sha256(data.replace(claimed, _BLANK.encode(), 1)).hexdigest().encode() != claimed:
        raise FormatError("the file is cut short or corrupt: its checksum does not match.")
    try:
        views = safetensors.deserialize(data)
    except safetensors.SafetensorError as error:
        raise FormatError(f"the file is not valid safetensors ({error}).") from error
    return record["circuit"], {
        name: np.frombuffer(view["data"], DTYPES[view["dtype"]]).reshape(view["shape"])
        for name, view in views
    }


def _record(data: bytes) -> dict[str, Any]:
    length = int.from_bytes(data[:_LENGTH_BYTES], "little")
    header = data[_LENGTH_BYTES : _LENGTH_BYTES + min(length, _MAX_HEADER_BYTES)]
    if not header.startswith(b"{"):
        raise FormatError(
            "this is not a file that `save` wrote. Text formats have their own readers, such as "
            "`read_psdd`."
        )
    try:
        metadata = json.loads(header).get("__metadata__", {})
        record = json.loads(metadata[_KEY]) if _KEY in metadata else None
    except (ValueError, RecursionError) as error:
        raise FormatError("the file is cut short or corrupt: its header is not JSON.") from error
    if not isinstance(record, dict) or not isinstance(record.get("version"), int):
        raise FormatError("this safetensors file does not describe a jaxpc circuit.")
    return record
