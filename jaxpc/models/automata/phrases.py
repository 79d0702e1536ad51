"""Transition tables that look for phrases."""

from collections.abc import Sequence

import numpy as np

from jaxpc.models.automata.tables import explore

Phrase = tuple[int, ...]


def phrase_table(
    stages: Sequence[Sequence[Phrase]], categories: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Finds one phrase of each stage in turn, without overlap.

    Returns:
        Each token's class, the `[state, class]` table, and which states accept.
    """
    tokens = sorted({token for stage in stages for phrase in stage for token in phrase})
    token_class = np.full(categories, len(tokens))
    token_class[tokens] = np.arange(len(tokens))
    # A state is a stage, and the matches under way in it: each a phrase and how much is read.
    State = tuple[int, frozenset[tuple[int, int]]]

    def successors(state: State) -> list[State]:
        stage, matches = state
        if stage == len(stages):
            return [state] * (len(tokens) + 1)
        phrases = stages[stage]
        advanced: list[list[tuple[int, int]]] = [[] for _ in range(len(tokens) + 1)]
        for i, read in [*matches, *((i, 0) for i in range(len(phrases)))]:
            advanced[token_class[phrases[i][read]]].append((i, read + 1))
        return [
            (stage + 1, frozenset())
            if any(read == len(phrases[i]) for i, read in each)
            else (stage, frozenset(each))
            for each in advanced
        ]

    start: State = 0, frozenset()
    states, table = explore(start, successors)
    return token_class, table, np.array([stage == len(stages) for stage, _ in states])
