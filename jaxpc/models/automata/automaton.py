"""Deterministic finite automata over tokens."""

import dataclasses
import functools
import operator
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from jaxpc.circuit.budget import MAX_BYTES, Budget
from jaxpc.circuit.circuit import Circuit
from jaxpc.models.arguments import check_count
from jaxpc.models.automata.edges import edge_table
from jaxpc.models.automata.patterns import regex_table
from jaxpc.models.automata.phrases import phrase_table
from jaxpc.models.automata.tables import check_size, distinct_columns, explore, minimize
from jaxpc.models.automata.unroll import unroll
from jaxpc.models.tokens import Vocabulary, check_index, checked_indices, checked_vocabulary
from jaxpc.structure.arrays import unique_rows
from jaxpc.structure.frozen import Frozen


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Automaton(Frozen):
    """A set of token sequences. Build one with a `from_` method, and combine with `&`, `|`, `~`.

    It is always minimal and numbered in one way, so `==` compares languages. The start is state 0.
    Past 50,000 states, or 2^25 states times classes, building one raises a TooLargeError.

    Attributes:
        token_class: Each token's class. The tokens of a class act alike in every state.
        transitions: `[states, classes]` next states.
        accepting: `[states]` booleans.
    """

    token_class: np.ndarray
    transitions: np.ndarray
    accepting: np.ndarray

    @staticmethod
    def from_table(transitions: ArrayLike, start: int, accepting: ArrayLike) -> "Automaton":
        """From `[states, categories]` next states, the first state, and `[states]` booleans."""
        table, accepting = np.asarray(transitions), np.asarray(accepting)
        if table.ndim != 2 or not table.size:
            raise ValueError(f"transitions must be [states, categories], not {table.shape}.")
        table = checked_indices(table, len(table), "transitions")
        if accepting.dtype != bool or accepting.shape != table.shape[:1]:
            raise ValueError(
                f"accepting must hold one boolean for each of the {len(table)} states, but it is "
                f"{accepting.dtype}{list(accepting.shape)}."
            )
        check_index(np.asarray(start)[()], len(table), "start")
        return minimal(np.arange(table.shape[1]), table, accepting, int(start))

    @staticmethod
    def from_regex(pattern: str | re.Pattern[str], vocabulary: Vocabulary) -> "Automaton":
        """The sequences whose strings, joined, `re.fullmatch` the pattern.

        Args:
            pattern: In Python's syntax, with Python's meaning.
            vocabulary: The string of each token, or None for one that is never allowed.

        Raises:
            FormatError: For lookarounds, backreferences, word boundaries, conditional and atomic
                groups, possessive quantifiers, and anchors anywhere but at the pattern's ends.
        """
        return minimal(*regex_table(pattern, checked_vocabulary(vocabulary)))

    @staticmethod
    def from_phrases(
        phrases: Iterable[Sequence[int]],
        categories: int,
        *,
        require: Literal["all", "any", "in order"] = "all",
    ) -> "Automaton":
        """The sequences that contain key phrases.

        Args:
            phrases: Each a sequence of tokens.
            categories: The number of tokens in the vocabulary.
            require: "all" of them, anywhere; "any" one; or all "in order", without overlap.
        """
        check_count(categories, "categories")
        arrays = [np.asarray(phrase) for phrase in phrases]
        if not arrays or any(phrase.ndim != 1 or not phrase.size for phrase in arrays):
            raise ValueError("phrases must be one or more non-empty sequences of token numbers.")
        each = [
            (tuple(checked_indices(phrase, categories, "A phrase").tolist()),) for phrase in arrays
        ]
        searches: dict[str, list[Any]] = {
            "all": [[one] for one in each],
            "any": [[[phrase for (phrase,) in each]]],
            "in order": [each],
        }
        if require not in searches:
            raise ValueError(f"require must be 'all', 'any' or 'in order', not {require!r}.")
        found = (minimal(*phrase_table(stages, categories)) for stages in searches[require])
        return functools.reduce(operator.and_, found)

    @staticmethod
    def from_ctrlg(graph: Mapping[str, Any]) -> "Automaton":
        """From Ctrl-G's dict of `edges`, `initial_state` and `accept_states`.

        An edge is `(state, next state, [categories] booleans)`, and a state is anything hashable.
        A token with no edge rejects.
        """
        return minimal(*edge_table(graph))

    @property
    def num_states(self) -> int:
        return len(self.accepting)

    @property
    def categories(self) -> int:
        """The number of tokens in the vocabulary."""
        return len(self.token_class)

    def accepts(self, x: ArrayLike) -> np.ndarray:
        """Whether each sequence of `x`, `[*batch, any length]`, is in the set."""
        classes = self.token_class[checked_indices(np.atleast_1d(x), self.categories, "x")]
        state = np.zeros(classes.shape[:-1], int)
        for column in np.moveaxis(classes, -1, 0):
            state = self.transitions[state, column]
        return self.accepting[state]

    def ended(self, end_token: int, *, padded: bool = False) -> "Automaton":
        """The sequences whose part before the first end token is in this set. They must have one.

        Any tokens may follow it, so a model's probability of a text is that of the text and one
        end token. If `padded`, only end tokens may, so each text is one sequence. Apply this last,
        after `&`, `|` and `~`.
        """
        check_index(end_token, self.categories, "end_token")
        count, classes = self.transitions.shape
        done, trap = count, count + 1
        table = np.full((count + 2, classes + 1), trap, np.int32)
        table[:count] = np.column_stack([self.transitions, np.where(self.accepting, done, trap)])
        table[done, classes if padded else 0 :] = done
        token_class = np.where(np.arange(self.categories) == end_token, classes, self.token_class)
        return minimal(token_class, table, np.arange(count + 2) == done)

    def circuit(self, length: int, *, max_bytes: float = MAX_BYTES) -> Circuit:
        """1 on the set's sequences of this length, and 0 on the others.

        It is a deterministic logical circuit on the right-linear vtree, with no parameters.
        """
        check_count(length, "length")
        budget = Budget(max_bytes, f"This automaton at length {length:,}")
        return unroll(self.token_class, self.transitions, self.accepting, int(length), budget)

    def __and__(self, other: "Automaton") -> "Automaton":
        return self._combine(other, operator.and_)

    def __or__(self, other: "Automaton") -> "Automaton":
        return self._combine(other, operator.or_)

    def __invert__(self) -> "Automaton":
        return dataclasses.replace(self, accepting=~self.accepting)

    def __bool__(self) -> bool:
        raise TypeError("Combine automata with &, | and ~, not with `and`, `or` and `not`.")

    def _combine(self, other: "Automaton", accept: Callable[[Any, Any], Any]) -> "Automaton":
        if not isinstance(other, Automaton):
            return NotImplemented
        if self.categories != other.categories:
            raise ValueError(
                f"One automaton has {self.categories} tokens and the other {other.categories}."
            )
        classes, token_class = unique_rows(np.column_stack([self.token_class, other.token_class]))
        width = other.num_states

        def successors(state: int) -> list[int]:
            own = self.transitions[state // width, classes[:, 0]].astype(np.int64)
            return (own * width + other.transitions[state % width, classes[:, 1]]).tolist()

        states, table = explore(0, successors)
        own, others = np.divmod(states, width)
        return minimal(token_class, table, accept(self.accepting[own], other.accepting[others]))

    def __repr__(self) -> str:
        states, classes = self.transitions.shape
        return f"Automaton({states:,} states, {self.categories:,} tokens in {classes:,} classes)"


def dfa(
    transitions: ArrayLike,
    start: int,
    accepting: ArrayLike,
    length: int,
    *,
    max_bytes: float = MAX_BYTES,
) -> Circuit:
    """The logical circuit `Automaton.from_table(transitions, start, accepting).circuit(length)`."""
    return Automaton.from_table(transitions, start, accepting).circuit(length, max_bytes=max_bytes)


def regex(
    pattern: str | re.Pattern[str],
    vocabulary: Vocabulary,
    length: int,
    *,
    end_token: int | None = None,
    padded: bool = False,
    max_bytes: float = MAX_BYTES,
) -> Circuit:
    """The logical circuit `Automaton.from_regex(pattern, vocabulary).circuit(length)`.

    With an `end_token`, the match is of any length below `length`: see `Automaton.ended`.
    """
    automaton = Automaton.from_regex(pattern, vocabulary)
    if end_token is not None:
        automaton = automaton.ended(end_token, padded=padded)
    elif padded:
        raise ValueError("`padded` needs an `end_token`.")
    return automaton.circuit(length, max_bytes=max_bytes)


def minimal(
    token_class: np.ndarray, table: np.ndarray, accepting: np.ndarray, start: int = 0
) -> Automaton:
    """The automaton of a `[state, class]` table, with equal states and equal classes merged."""
    # Classes go in the order of their first tokens, which fixes the order of the states too.
    first = np.sort(np.unique(token_class, return_index=True)[1])
    table, merged = distinct_columns(table[:, token_class[first]])
    check_size(*table.shape)
    table, accepting = minimize(table, accepting, start)
    table, merged_again = distinct_columns(table)
    renamed = np.zeros(token_class.max() + 1, np.int32)
    renamed[token_class[first]] = merged_again[merged]
    return Automaton(renamed[token_class], table, accepting)
