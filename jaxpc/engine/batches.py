"""Evaluates a large batch a block of rows at a time."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpc.engine.program import Program, compile_program
from jaxpc.engine.terms import Lowered

# The most numbers that the blocks in flight keep for their backward pass.
_TAPE_NUMBERS = 2**27
# Sparse layers on a CPU are bound by memory, and this many rows keep their blocks in the cache.
_SPARSE_ROWS = 128
# A step is too short to share among CPU cores, but XLA runs independent loops side by side. Each
# is one more copy of the program, so it takes some work and some rows to pay for it.
_MOST_ABREAST, _ABREAST_ROWS, _ABREAST_MULTIPLICATIONS = 4, 32, 2**22


class Blocks(NamedTuple):
    """How many rows a block has, and how many blocks are evaluated at the same time."""

    rows: int
    abreast: int = 1


def blocked_program(
    lowered: Lowered, rows: int, block_size: int | None = None, checkpoint: bool = False
) -> tuple[Program, Blocks]:
    """A program, and the blocks to give it."""
    abreast = 1
    if block_size is None:
        on_cpu, sparse = jax.default_backend() == "cpu", not any(p.sizes for p in lowered.patterns)
        block_size = min(rows, _SPARSE_ROWS) if sparse and on_cpu else rows
        if block_size > 1:
            program = compile_program(lowered, block_size, checkpoint)
            fitting = _TAPE_NUMBERS // program.tape.numbers_per_row
            if on_cpu and program.multiplications * rows >= _ABREAST_MULTIPLICATIONS:
                abreast = max(1, min(_cores(), _MOST_ABREAST, min(rows, fitting) // _ABREAST_ROWS))
            block_size = min(block_size, fitting // abreast)
    block_size = even_blocks(-(-rows // abreast), block_size)
    return compile_program(lowered, block_size, checkpoint), Blocks(block_size, abreast)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def even_blocks(count: int, at_most: int) -> int:
    """The size of the fewest, most even blocks that hold so many rows."""
    blocks = max(1, -(-count // max(1, at_most)))
    return max(1, -(-count // blocks))


def map_blocks(function: Callable[..., Any], blocks: Blocks, *arrays: Any) -> Any:
    """`function(*arrays)`, for a function of rows. A gradient keeps only one turn's tapes."""
    rows, (size, abreast) = len(jax.tree.leaves(arrays)[0]), blocks
    if 0 < rows <= size:
        return function(*arrays)
    turns, traced_once = -(-rows // (size * abreast)), jax.jit(function)

    def split(array: jax.Array) -> jax.Array:
        # Padding repeats a real row. A block takes every so-manyth row, which leaves a batch that
        # is sharded across devices sharded within each block.
        rest = array.shape[1:]
        padding = jnp.broadcast_to(array[-1:], (size * abreast * turns - rows, *rest))
        return jnp.concatenate([array, padding]).reshape(size, abreast, turns, *rest).swapaxes(0, 2)

    def join(array: jax.Array) -> jax.Array:
        return array.swapaxes(0, 2).reshape(size * abreast * turns, *array.shape[3:])[:rows]

    def one_turn(turn: Any) -> Any:
        results = [traced_once(*jax.tree.map(lambda a, i=i: a[i], turn)) for i in range(abreast)]
        return jax.tree.map(lambda *each: jnp.stack(each), *results)

    body = one_turn if turns == 1 else jax.checkpoint(one_turn, prevent_cse=False)
    return jax.tree.map(join, jax.lax.map(body, jax.tree.map(split, arrays)))
