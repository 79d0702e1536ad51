"""Ctrl-G's HMM checkpoints. The layout was read from its source, not from a released checkpoint."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from safetensors import SafetensorError, safe_open

from jaxpc.circuit.circuit import Circuit
from jaxpc.circuit.leaves import Categorical
from jaxpc.circuit.weights import Weights
from jaxpc.errors import FormatError
from jaxpc.io.files import PathLike, read_lines
from jaxpc.models.arguments import check_count
from jaxpc.models.hmm import hmm
from jaxpc.structure.frozen import Constant

_MAX_CONFIG_BYTES = 2**20
# Rows that were stored in half precision add to 1 this nearly.
_ROUNDING = 1e-2


def read_ctrlg(path: PathLike, length: int) -> tuple[Circuit, int]:
    """A Ctrl-G checkpoint as an `hmm` over `length` tokens, and its end token.

    The folder holds `config.json`, with `hidden_states`, `vocab_size` and `eos_token_id`, and
    `model.safetensors`, with `alpha_exp` (transitions, from -> to), `beta` (log emissions) and
    `gamma` (the log initial distribution). This layout was read from Ctrl-G's source, and has not
    been tried on a released checkpoint. For its automata, see `Automaton.from_ctrlg`.

    Raises:
        FormatError: If the files hold anything else, such as a second-order HMM.
    """
    check_count(length, "length")
    file = Path(path) / "config.json"
    try:
        hidden, categories, end_token = _config(file)
        file = file.with_name("model.safetensors")
        shapes = {"gamma": [hidden], "alpha_exp": [hidden, hidden], "beta": [hidden, categories]}
        initial, transition, logs = _tensors(file, shapes)
        initial, transition = np.exp(initial.astype(float)), transition.astype(float)
        if (transition < 0).any():
            raise FormatError("alpha_exp must hold probabilities, but it has a negative entry.")
        initial /= _sums(initial.sum(keepdims=True), "exp(gamma)")
        transition /= _sums(transition.sum(1), "alpha_exp")[:, None]
        _sums(np.array([np.exp(row).sum() for row in logs]), "exp(beta)")
    except (FormatError, SafetensorError) as error:
        raise FormatError(f"{file}: {error}") from error
    support = None
    if logs.min() == -np.inf:
        support = Constant(logs > -np.inf)
        logs = np.where(support.array, logs, 0)
    emission = Categorical(Weights(jnp.asarray(logs), support))
    dtype = emission.probs.logits.dtype
    return hmm(initial.astype(dtype), transition.astype(dtype), emission, length), end_token


def _config(file: Path) -> list[int]:
    try:
        config = json.loads("\n".join(read_lines(file, _MAX_CONFIG_BYTES)))
    except (ValueError, RecursionError) as error:
        raise FormatError(f"the text is not JSON: {error}") from error
    values = []
    for key, least in (("hidden_states", 1), ("vocab_size", 1), ("eos_token_id", 0)):
        value = config.get(key) if isinstance(config, dict) else None
        if type(value) is not int or value < least:
            raise FormatError(f"{key} must be an integer from {least}, not {value!r}.")
        values.append(value)
    if values[2] >= values[1]:
        raise FormatError(f"eos_token_id is {values[2]}, but vocab_size is {values[1]}.")
    return values


def _tensors(file: Path, shapes: dict[str, list[int]]) -> list[np.ndarray]:
    with safe_open(file, "numpy") as tensors:
        names = tensors.keys()
        for name, shape in shapes.items():
            if name not in names:
                raise FormatError(f"there is no tensor {name}.")
            stored = tensors.get_slice(name)
            if stored.get_shape() != shape:
                raise FormatError(
                    f"{name} has shape {stored.get_shape()}, but a first-order HMM of the sizes in "
                    f"config.json has {shape}."
                )
            if stored.get_dtype() not in ("F16", "BF16", "F32", "F64"):
                raise FormatError(f"{name} has the type {stored.get_dtype()}, not a float type.")
        arrays = map(tensors.get_tensor, shapes)
        return [each if each.itemsize >= 4 else each.astype(np.float32) for each in arrays]


def _sums(sums: np.ndarray, name: str) -> np.ndarray:
    if (off := ~(np.abs(sums - 1) <= _ROUNDING)).any():
        raise FormatError(f"row {off.argmax()} of {name} adds to {sums[off][0]:.6g}, not to 1.")
    return sums
