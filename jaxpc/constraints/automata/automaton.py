"""Deterministic finite automata over tokens."""

import dataclasses
import functools
import operator
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from jaxpc.circuit.arguments import check_count
from jaxpc.circuit.circuit import Circuit
from jaxpc.constraints.automata.combining import combine, concatenate, end_at
from jaxpc.constraints.automata.edges import edge_table
from jaxpc.constraints.automata.nesting import grammar_table
from jaxpc.constraints.automata.patterns import regex_table
from jaxpc.constraints.automata.phrases import phrase_table
from jaxpc.constraints.automata.tables import Table, minimize
from jaxpc.constraints.automata.text import TextTable
from jaxpc.constraints.automata.tokenize import token_table
from jaxpc.constraints.automata.unroll import unroll
from jaxpc.constraints.automata.words import keyword_table, word_count_table
from jaxpc.constraints.grammars.grammar import Grammar
from jaxpc.constraints.schemas.values import schema_table
from jaxpc.constraints.vocabulary import (
    Vocabulary,
    VocabularyLike,
    as_vocabulary,
    check_index,
    checked_indices,
)
from jaxpc.errors import TooLargeError
from jaxpc.util.budget import MAX_BYTES, Budget
from jaxpc.util.frozen import Frozen


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Automaton(Frozen):
    """A set of token sequences. Build one with a `from_` method; combine with `&`, `|`, `~`, `+`.

    It is always minimal and numbered in one way, so `==` compares languages. The start is state 0.
    Past 50,000 states, or 2^25 states times classes, building one raises a TooLargeError.

    A sequence that is not valid UTF-8, or has a token without text, neither matches a constraint on
    text nor fails to, so it is in neither `a` nor `~a`. A combination accepts it only if that
    constraint does not matter.

    Attributes:
        token_class: Each token's class. The tokens of a class act alike in every state.
        transitions: `[states, classes]` next states.
        accepting: `[states]` booleans.
        end_tokens: Those given to `ended`, if that came last.
    """

    token_class: np.ndarray
    transitions: np.ndarray
    accepting: np.ndarray
    # The set with the undecided sequences added, if there are any. `~` takes what lies outside it.
    # Few uses need it, so it may be a function that builds it.
    _widened: "Automaton | Callable[[], Automaton] | None" = None
    # A set of texts combines with another before tokens multiply its states and classes.
    _text: tuple[TextTable, Vocabulary] | None = None
    end_tokens: tuple[int, ...] = ()

    @staticmethod
    def from_table(transitions: ArrayLike, start: int, accepting: ArrayLike) -> "Automaton":
        """The sequences that a table of transitions accepts.

        Args:
            transitions: `[states, categories]` next states.
            start: The first state.
            accepting: `[states]` booleans.

        Returns:
            The minimal automaton of that language.

        Raises:
            ValueError: If a shape is wrong or a state does not exist.
            TooLargeError: If the automaton passes its limits.
        """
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
        return Automaton(*minimize(Table(np.arange(table.shape[1]), table, accepting), int(start)))

    @staticmethod
    def from_regex(pattern: str | re.Pattern[str], vocabulary: VocabularyLike) -> "Automaton":
        """The sequences whose text would `re.fullmatch` the pattern.

        Args:
            pattern: In Python's syntax, with Python's meaning.
            vocabulary: A `Vocabulary`, or a list with each token's string or bytes. None is a
                token without text, which neither the result nor its complement allows.

        Returns:
            An automaton that accepts every way to split a matching text into tokens.

        Raises:
            FormatError: For lookarounds, backreferences, word boundaries, conditional and atomic
                groups, possessive quantifiers, and anchors anywhere but at the pattern's ends.
            TooLargeError: If the pattern or the automaton passes its limits.

        Example:
            >>> ban = ~pc.Automaton.from_regex(".*bad.*", ["b", "ad", "ok", None])
            >>> ban.accepts([[0, 2], [0, 1], [2, 3]]).tolist()
            [True, False, False]
        """
        vocabulary = as_vocabulary(vocabulary)
        return _of_text(regex_table(pattern, vocabulary._spelling.alphabet), vocabulary)

    @staticmethod
    def from_keywords(
        groups: Iterable[Iterable[str]],
        vocabulary: VocabularyLike,
        *,
        ignore_case: bool = False,
        word: str | None = None,
    ) -> "Automaton":
        r"""The sequences whose text holds one keyword of each group, as a whole word.

        To ban words, put them in one group and take the complement.

        Args:
            groups: Lists of keywords. A keyword is plain text, and may hold spaces.
            vocabulary: As for `from_regex`.
            ignore_case: Whether to match as `re.IGNORECASE` does.
            word: The class of characters that may not touch a keyword. The default is `\w` in
                Latin-1 and in the common blocks of punctuation and symbols, and every character
                outside those. `r"\w"` is exact, and takes about seven times the states.

        Returns:
            An automaton that accepts every way to split such a text into tokens.

        Raises:
            TypeError: If a group is not a list of strings.
            ValueError: If a group or keyword is empty, or `word` is not one class of characters.
            TooLargeError: If the automaton passes its limits. Each group doubles the states.

        Example:
            >>> pets = pc.Automaton.from_keywords([["cat", "dog"]], ["a ", "c", "at", "fish"])
            >>> pets.accepts([[0, 1, 2], [1, 2, 3]]).tolist()
            [True, False]
        """
        return _of_text(keyword_table(groups, ignore_case, word), as_vocabulary(vocabulary))

    @staticmethod
    def from_word_count(low: int, high: int | None, vocabulary: VocabularyLike) -> "Automaton":
        """The sequences with `low <= len(text.split()) <= high`.

        Args:
            low: The fewest words.
            high: The most, or None for no bound.
            vocabulary: As for `from_regex`.

        Returns:
            An automaton that accepts every way to split such a text into tokens.

        Raises:
            ValueError: If a bound is not a whole number, or `high` is below `low`.
            TooLargeError: If the automaton passes its limits.

        Example:
            >>> two = pc.Automaton.from_word_count(2, 2, ["a", " b"])
            >>> two.accepts([[0, 0, 1], [0, 1, 1]]).tolist()
            [True, False]
        """
        _check_natural(low, "low")
        if high is not None:
            _check_natural(high, "high", least=low)
        return _of_text(word_count_table(low, high), as_vocabulary(vocabulary))

    @staticmethod
    def from_grammar(
        grammar: Grammar, vocabulary: VocabularyLike, *, max_depth: int | None = None
    ) -> "Automaton":
        """The sequences whose text the grammar derives with bounded nesting.

        Terminals are text, which tokens may cut anywhere. Weights other than 0 are ignored.

        Args:
            grammar: Any grammar, such as one from `Grammar.from_gbnf`.
            vocabulary: As for `from_regex`.
            max_depth: How deep a nonterminal may lie within itself, as in brackets. Recursion at
                the start or the end of a rule is a loop, and does not count. Where several
                nonterminals recurse through each other, some deeper texts may be accepted too.

        Returns:
            An automaton that accepts no text outside the grammar's language.

        Raises:
            ValueError: If the grammar nests and there is no `max_depth`.
            FormatError: If a nonterminal is used and never defined.
            TooLargeError: If the automaton passes its limits.

        Example:
            >>> nested = pc.Grammar.from_gbnf('root ::= "x" | "(" root ")"')
            >>> once = pc.Automaton.from_grammar(nested, ["(", "x)", ")"], max_depth=1)
            >>> bool(once.accepts([0, 1])), bool(once.accepts([0, 0, 1, 2]))
            (True, False)
        """
        if not isinstance(grammar, Grammar):
            raise TypeError(f"Expected a Grammar, not {type(grammar).__name__}: see `from_gbnf`.")
        if max_depth is not None:
            _check_natural(max_depth, "max_depth")
        return _of_text(grammar_table(grammar, max_depth), as_vocabulary(vocabulary))

    @staticmethod
    def from_json_schema(
        schema: Any,
        vocabulary: VocabularyLike,
        *,
        max_depth: int = 3,
        max_whitespace: int = 1,
        max_size: int | None = None,
    ) -> "Automaton":
        r"""The sequences whose text is JSON that meets a schema, of drafts 4 to 2020-12.

        No invalid text is accepted, but some valid ones are rejected:

        - Properties come in the schema's order, and any others after them. Where `properties` or
          `patternProperties` is given, there are others only if `additionalProperties` or
          `unevaluatedProperties` says so, or if no object would be valid without them. Unlisted
          names may repeat, so together they count as one towards `minProperties`.
        - An integer, or a multiple of one, has no point. A number with any test has no exponent.
          One that must not be an integer or a multiple has at most 6 places, and then at most 9
          digits before them. `multipleOf` is exact in decimals: 0.07 is a multiple of 0.01,
          although validators that divide floats say otherwise.
        - Names and constants are spelled as by `json.dumps`, with or without `ensure_ascii`. Other
          strings may use any escape but a lone surrogate, and those with a format no `\u` or `\/`.
        - A format allows its common forms, such as times with a zone and at most six decimals, and
          ASCII host names. Its `maxLength` is lowered to 256 above its `minLength`, and a URI
          that has one has no user name.
        - Where validators disagree, a value must be valid for all of them. So `é` is in neither
          `\w` nor `\W`. A format, or a keyword from another draft than the schema's, is enforced,
          but no value counts as failing it under `not`, `oneOf` or `if`.

        Args:
            schema: A JSON Schema as a dict or as text, or a pydantic model. `{}` allows any JSON.
            vocabulary: As for `from_regex`.
            max_depth: How deep arrays and objects may nest in a value that the schema leaves
                free, and how many times a `$ref` may be followed within itself.
            max_whitespace: The most characters of whitespace in one place. The default allows
                `json.dumps` and compact JSON. Each further one adds a state for each place.
            max_size: If given, any larger `maxLength` or `maxItems` is lowered to this, or to its
                minimum if that is larger.

        Returns:
            An automaton that accepts no text that fails the schema.

        Raises:
            FormatError: If the schema is malformed, or has a keyword that constrains values and
                cannot be honoured. The message names it. Also if no value satisfies the schema.
            TooLargeError: If the automaton passes its limits.

        Example:
            >>> schema = {"type": "array", "items": {"type": "integer", "maximum": 20}}
            >>> small = pc.Automaton.from_json_schema(schema, ["[", "1", "3", "]"])
            >>> small.accepts([[0, 1, 2, 3], [0, 2, 1, 3]]).tolist()
            [True, False]
        """
        _check_natural(max_depth, "max_depth")
        _check_natural(max_whitespace, "max_whitespace")
        if max_size is not None:
            _check_natural(max_size, "max_size")
        vocabulary = as_vocabulary(vocabulary)
        try:
            return _of_text(schema_table(schema, max_depth, max_whitespace, max_size), vocabulary)
        except TooLargeError as error:
            raise TooLargeError(f"{error} A lower max_depth or max_size may help.") from None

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

        Returns:
            An automaton that looks at tokens, not at their text.

        Raises:
            ValueError: If a phrase is empty or holds a token outside the vocabulary.
            TooLargeError: If the automaton passes its limits.

        Example:
            >>> pc.Automaton.from_phrases([[1, 2]], 3).accepts([[0, 1, 2], [1, 0, 2]]).tolist()
            [True, False]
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
        tables = (phrase_table(stages, categories) for stages in searches[require])
        return functools.reduce(operator.and_, (Automaton(*minimize(each)) for each in tables))

    @staticmethod
    def from_ctrlg(graph: Mapping[str, Any]) -> "Automaton":
        """The sequences that one of Ctrl-G's automata accepts.

        Args:
            graph: A dict of `edges`, `initial_state` and `accept_states`. An edge is
                `(state, next state, [categories] booleans)`, and a state is anything hashable.

        Returns:
            The minimal automaton of that language. A token with no edge rejects.

        Raises:
            FormatError: If the dict is malformed or the automaton is not deterministic.
            TooLargeError: If the automaton passes its limits.
        """
        return Automaton(*minimize(edge_table(graph)))

    @property
    def num_states(self) -> int:
        """The number of states, with the one that rejects for ever if there is one."""
        return len(self.accepting)

    @property
    def categories(self) -> int:
        """The number of tokens in the vocabulary."""
        return len(self.token_class)

    def accepts(self, x: ArrayLike) -> np.ndarray:
        """Whether each sequence is in the set.

        Args:
            x: `[*batch, any length]` tokens.

        Returns:
            `[*batch]` booleans.

        Raises:
            ValueError: If a token is outside the vocabulary.
        """
        classes = self.token_class[checked_indices(np.atleast_1d(x), self.categories, "x")]
        state = np.zeros(classes.shape[:-1], int)
        for column in np.moveaxis(classes, -1, 0):
            state = self.transitions[state, column]
        return self.accepting[state]

    def ended(self, end_token: int | Iterable[int], *, padded: bool = False) -> "Automaton":
        """The sequences whose part before the first end token is in this set. They must have one.

        Apply this last, after `&`, `|`, `~` and `+`.

        Args:
            end_token: The token that ends a text, or several of which any does.
            padded: Whether only end tokens may follow it, so that each text is one sequence. By
                default any may, so a model's probability of a text is that of the text and one end
                token.

        Returns:
            An automaton over the same vocabulary.

        Raises:
            ValueError: If there is no end token, or one is outside the vocabulary.
        """
        several = isinstance(end_token, Iterable) and getattr(end_token, "ndim", None) != 0
        given: list[Any] = [*end_token] if several else [end_token]  # type: ignore[misc]
        if not given:
            raise ValueError("`ended` needs at least one end token.")
        for token in given:
            check_index(token, self.categories, "end_token")
        ends = tuple(dict.fromkeys(map(int, given)))
        widened = functools.partial(_widest_ended, self, ends, padded)
        table = end_at(self._table, ends, padded)
        return Automaton(*table, None if self._widened is None else widened, end_tokens=ends)

    def circuit(self, length: int, *, max_bytes: float = MAX_BYTES) -> Circuit:
        """The circuit that is 1 on the set's sequences of this length, and 0 on the others.

        Args:
            length: The number of variables.
            max_bytes: The limit on the memory of building the circuit.

        Returns:
            A deterministic logical circuit on the right-linear vtree, with no parameters. In a
            query with `lengths`, a shorter row meets the set's sequences of its own length.

        Raises:
            TooLargeError: If building it would pass `max_bytes`.
        """
        check_count(length, "length")
        budget = Budget(max_bytes, f"This automaton at length {length:,}")
        return unroll(self._table, int(length), budget)

    def __and__(self, other: "Automaton") -> "Automaton":
        """The sequences in both sets. Raises a ValueError if the vocabularies' sizes differ."""
        if not isinstance(other, Automaton):
            return NotImplemented
        return _joined(functools.partial(combine, accept=operator.and_), self, other)

    def __or__(self, other: "Automaton") -> "Automaton":
        """The sequences in either set. Raises a ValueError if the vocabularies' sizes differ."""
        if not isinstance(other, Automaton):
            return NotImplemented
        return _joined(functools.partial(combine, accept=operator.or_), self, other)

    def __add__(self, other: "Automaton") -> "Automaton":
        """A sequence of this set and then one of the other. If both are sets of texts over one
        vocabulary, a token may span the join. Raises a ValueError if the sizes differ."""
        if not isinstance(other, Automaton):
            return NotImplemented
        return dataclasses.replace(_joined(concatenate, self, other), end_tokens=other.end_tokens)

    def __invert__(self) -> "Automaton":
        """The sequences outside the set, but for those that are undecided for want of a text."""
        if self._text is not None:
            return _of_text(~self._text[0], self._text[1])
        inside, outside = (
            Automaton(each.token_class, each.transitions, ~each.accepting)
            for each in (self._widest, self)
        )
        return inside._within(outside)

    @property
    def _table(self) -> Table:
        return Table(self.token_class, self.transitions, self.accepting)

    @property
    def _widest(self) -> "Automaton":
        if callable(self._widened):
            object.__setattr__(self, "_widened", self._widened())
        return self._widened if isinstance(self._widened, Automaton) else self

    def _within(self, widened: "Automaton") -> "Automaton":
        return dataclasses.replace(self, _widened=None if widened == self else widened)

    def _values(self) -> tuple[Any, ...]:
        return self.token_class, self.transitions, self.accepting

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (*self._values(), self._widened, self._text, self.end_tokens)

    def __bool__(self) -> bool:
        raise TypeError("Combine automata with &, | and ~, not with `and`, `or` and `not`.")

    def __repr__(self) -> str:
        states, classes = self.transitions.shape
        return f"Automaton({states:,} states, {self.categories:,} tokens in {classes:,} classes)"


def _check_natural(value: object, name: str, least: int = 0) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")


def text_automaton(table: Table, text: TextTable, vocabulary: Vocabulary) -> Automaton:
    """The automaton whose `table` is that of the text over the vocabulary."""
    spelling = vocabulary._spelling
    decided = spelling.alphabet is not None and len(spelling.tokens) == len(vocabulary)
    widened = None if decided else functools.partial(_widest_text, text, vocabulary)
    return Automaton(*table, widened, (text, vocabulary))


def _of_text(text: TextTable, vocabulary: Vocabulary) -> Automaton:
    return text_automaton(token_table(text, vocabulary, undecided=False), text, vocabulary)


def _widest_text(text: TextTable, vocabulary: Vocabulary) -> Automaton:
    return Automaton(*token_table(text, vocabulary, undecided=True))


def _widest_ended(automaton: Automaton, ends: tuple[int, ...], padded: bool) -> Automaton:
    return Automaton(*end_at(automaton._widest._table, ends, padded))


def _joined(operation: Callable[[Table, Table], Table], a: Automaton, b: Automaton) -> Automaton:
    """An operation whose result grows with its operands, so that it applies to widened sets too."""
    if a.categories != b.categories:
        raise ValueError(f"One automaton has {a.categories} tokens and the other {b.categories}.")
    if a._text and b._text and a._text[1] == b._text[1]:
        return _of_text(a._text[0].joined(operation, b._text[0]), a._text[1])
    ends = a.end_tokens if {*a.end_tokens} == {*b.end_tokens} else ()
    result = Automaton(*operation(a._table, b._table), end_tokens=ends)
    if a._widened is None and b._widened is None:
        return result
    return result._within(Automaton(*operation(a._widest._table, b._widest._table)))
