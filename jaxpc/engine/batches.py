"""Evaluates a large batch a block of rows at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxpc.engine.program import Program, compile_program
from jaxpc.engine.terms import Lowered

# The most numbers that a block of rows keeps for its backward pass.
_TAPE_NUMBERS = 2**27
# Sparse layers on a CPU are bound by memory, and this many rows keep their blocks in the cache.
_SPARSE_ROWS = 512


def blocked_program(
    lowered: Lowered, rows: int, block_size: int | None = None, checkpoint: bool = False
) -> tuple[Program, int]:
    """A program, and how many rows to give it at once."""
    if block_size is None:
        block_size = _SPARSE_ROWS if lowered.is_sparse and jax.default_backend() == "cpu" else rows
        if min(rows, block_size) > 1:
            tape = compile_program(lowered, min(rows, block_size), checkpoint).tape
            block_size = min(block_size, _TAPE_NUMBERS // tape.numbers_per_row)
    block_size = even_blocks(rows, block_size)
    return compile_program(lowered, block_size, checkpoint), block_size


def even_blocks(count: int, at_most: int) -> int:
    """The size of the fewest, most even blocks that hold so many rows."""
    blocks = max(1, -(-count // max(1, at_most)))
    return max(1, -(-count // blocks))


def map_blocks(function: Callable[..., Any], block_size: int, *arrays: Any) -> Any:
    """`function(*arrays)`, for a function of rows. A gradient keeps only one block's tape."""
    rows = len(jax.tree.leaves(arrays)[0])
    if 0 < rows <= block_size:
        return function(*arrays)
    blocks = -(-rows // block_size)

    def split(array: jax.Array) -> jax.Array:
        # Padding repeats a real row. A block takes every so-manyth row, which leaves a batch that
        # is sharded across devices sharded within each block.
        rest = array.shape[1:]
        padding = jnp.broadcast_to(array[-1:], (blocks * block_size - rows, *rest))
        return jnp.concatenate([array, padding]).reshape(block_size, blocks, *rest).swapaxes(0, 1)

    def join(array: jax.Array) -> jax.Array:
        return array.swapaxes(0, 1).reshape(blocks * block_size, *array.shape[2:])[:rows]

    one_block = jax.checkpoint(lambda block: function(*block), prevent_cse=False)
    return jax.tree.map(join, jax.lax.map(one_block, jax.tree.map(split, arrays)))
