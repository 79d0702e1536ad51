"""The circuit of a transition table or of a regular expression, in one call."""

import re

from numpy.typing import ArrayLike

from jaxpc.circuit.circuit import Circuit
from jaxpc.constraints.automata.automaton import Automaton
from jaxpc.constraints.vocabulary import VocabularyLike
from jaxpc.util.budget import MAX_BYTES


def dfa(
    transitions: ArrayLike,
    start: int,
    accepting: ArrayLike,
    length: int,
    *,
    max_bytes: float = MAX_BYTES,
) -> Circuit:
    """The logical circuit `Automaton.from_table(transitions, start, accepting).circuit(length)`.

    Args:
        transitions: `[states, categories]` next states.
        start: The first state.
        accepting: `[states]` booleans.
        length: The number of variables.
        max_bytes: The limit on the memory of building the circuit.

    Returns:
        A deterministic circuit of zeros and ones on the right-linear vtree.

    Raises:
        ValueError: If a shape is wrong or a state does not exist.
        TooLargeError: If the automaton passes its limits, or the circuit `max_bytes`.

    Example:
        >>> odd = pc.dfa([[0, 1], [1, 0]], 0, [False, True], 8)
        >>> pc.model_count(odd)
        128
    """
    return Automaton.from_table(transitions, start, accepting).circuit(length, max_bytes=max_bytes)


def regex(
    pattern: str | re.Pattern[str],
    vocabulary: VocabularyLike,
    length: int,
    *,
    end_token: int | None = None,
    padded: bool = False,
    max_bytes: float = MAX_BYTES,
) -> Circuit:
    """The logical circuit `Automaton.from_regex(pattern, vocabulary).circuit(length)`.

    Args:
        pattern: In Python's syntax, with Python's meaning.
        vocabulary: A `Vocabulary`, or each token's string or bytes, or None if it has no text.
        length: The number of variables.
        end_token: If given, a match of any length below `length` is followed by this token: see
            `Automaton.ended`.
        padded: Whether only the end token may come after the end token, rather than any.
        max_bytes: The limit on the memory of building the circuit.

    Returns:
        A deterministic circuit of zeros and ones on the right-linear vtree.

    Raises:
        FormatError: If the pattern is malformed or uses what `Automaton.from_regex` refuses.
        TooLargeError: If the automaton passes its limits, or the circuit `max_bytes`.

    Example:
        >>> pc.model_count(pc.regex("a*b*", ["a", "b"], 4))
        5
    """
    automaton = Automaton.from_regex(pattern, vocabulary)
    if end_token is not None:
        automaton = automaton.ended(end_token, padded=padded)
    elif padded:
        raise ValueError("`padded` needs an `end_token`.")
    return automaton.circuit(length, max_bytes=max_bytes)
