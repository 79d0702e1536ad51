"""Algorithms on transition tables: `[state, symbol]` next states, with 0 as the start."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from typing import TypeVar

import numpy as np

from jaxpc.errors import TooLargeError

MAX_STATES = 50_000
MAX_TRANSITIONS = 2**25
State = TypeVar("State", bound=Hashable)


def check_size(states: int, symbols: int) -> None:
    if states > MAX_STATES or states * symbols > MAX_TRANSITIONS:
        raise TooLargeError(
            f"The automaton passes the limit of {MAX_STATES:,} states, or of {MAX_TRANSITIONS:,} "
            "states times classes of tokens."
        )


def explore(
    start: State, successors: Callable[[State], Iterable[State]]
) -> tuple[list[State], np.ndarray]:
    """The states that can be reached, breadth first, and their table."""
    states, number, rows = [start], {start: 0}, []
    for state in states:
        row = list(successors(state))
        for each in dict.fromkeys(row):
            if each not in number:
                number[each] = len(states)
                states.append(each)
        check_size(len(states), len(row))
        rows.append(np.array([number[each] for each in row], np.int32))
    return states, np.array(rows)


def distinct_columns(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct columns in order of first appearance, and each column's position among them."""
    number: dict[bytes, int] = {}
    columns = np.ascontiguousarray(table.T)
    position = np.array([number.setdefault(c.tobytes(), len(number)) for c in columns], np.int32)
    return table[:, np.unique(position, return_index=True)[1]], position


def state_pairs(table: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pairs of states that some symbol joins, in order, and each transition's pair."""
    count = len(table)
    pairs, pair = np.unique(np.arange(count)[:, None] * count + table, return_inverse=True)
    return pairs // count, pairs % count, pair.reshape(table.shape)


def minimize(table: np.ndarray, accepting: np.ndarray, start: int) -> tuple[np.ndarray, np.ndarray]:
    """The smallest table for the same language, numbered breadth first, and what it accepts."""
    block = _equivalent_states(table, accepting)
    example = np.unique(block, return_index=True)[1]
    blocks, smallest = explore(int(block[start]), lambda b: block[table[example[b]]].tolist())
    return smallest, accepting[example[blocks]]


def _equivalent_states(table: np.ndarray, accepting: np.ndarray) -> np.ndarray:
    """Splits blocks until they are stable. As in Hopcroft's algorithm, the largest part keeps its
    number, and only the predecessors of the others are looked at again."""
    sources, targets, _ = state_pairs(table)
    predecessors = defaultdict(list)
    for source, target in zip(sources.tolist(), targets.tolist(), strict=True):
        predecessors[target].append(source)
    block = np.unique(accepting, return_inverse=True)[1].astype(np.int32)
    members = [set(np.flatnonzero(block == b).tolist()) for b in range(block.max() + 1)]
    stale = set(range(len(table)))
    while stale:
        groups: dict[int, dict[bytes, set[int]]] = defaultdict(lambda: defaultdict(set))
        for state in stale:
            groups[block[state]][block[table[state]].tobytes()].add(state)
        stale = set()
        for number, by_row in groups.items():
            for part in by_row.values():
                members[number] -= part
            *moved, members[number] = sorted([members[number], *by_row.values()], key=len)
            for part in filter(None, moved):
                block[list(part)] = len(members)
                members.append(part)
                stale.update(*(predecessors[state] for state in part))
    return block
