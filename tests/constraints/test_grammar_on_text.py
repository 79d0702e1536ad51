import json

import jax
import numpy as np
import pytest
import reference
from grammars import JSON, TANGLED, random_grammar, string_weights, text_weights

import jaxpc as pc
from jaxpc.constraints.grammars import stack_machine

TOKENS = ["a", "b", "ab", "ba", "aa", "", None]


def values(circuit, x):
    return reference.node_values(pc.to_nodes(circuit), x)


@pytest.mark.parametrize("seed", [6, 12, 14])
def test_a_sequence_has_the_weight_of_its_text(seed):
    grammar, x = random_grammar(seed), reference.assignments([len(TOKENS)] * 3)
    expected = text_weights(grammar, TOKENS, x)
    assert np.count_nonzero(expected) > 10
    reference.assert_close(values(pc.pcfg(grammar, 3, TOKENS, text=True), x), expected, atol=0)


@pytest.mark.parametrize(
    "text",
    [
        "S -> S S | 'a' | 'b' | 'ab' | 'bab'",
        "S -> 'a' S 'b' S | ''",
        "S -> S 'a' T | 'ba'\nT -> S | 'b' | 'bb' T 'a' |",
    ],
)
def test_derivations_are_counted_when_tokens_and_terminals_cut_each_other(text):
    grammar, tokens = pc.Grammar.from_string(text), ["a", "b", "bab", "aab", "bb", "a"]
    circuit, x = pc.pcfg(grammar, 3, tokens, text=True), reference.assignments([6] * 3)
    expected = text_weights(grammar, tokens, x)
    reference.assert_close(values(circuit, x), expected, atol=0)
    assert pc.derivation_count(circuit) == sum(expected) > 0


@pytest.mark.parametrize("padded", [False, True])
def test_end_tokens(padded):
    grammar, x = pc.Grammar.from_string(TANGLED), reference.assignments([len(TOKENS)] * 3)
    circuit = pc.pcfg(grammar, 3, TOKENS, text=True, end_token=[4, 6], padded=padded)
    expected = text_weights(grammar, TOKENS, x, (4, 6), padded)
    reference.assert_close(values(circuit, x), expected, atol=0)


def test_json_agrees_with_python_when_tokens_cut_characters():
    tokens = b'" [ "] ", {" ":[ ]} ]] 1 0 e -1. tr ue, \\ u0 0e9" \xc3 \xa9" \xed \xa0\xa9'.split()
    x = reference.assignments([len(tokens)] * 4)

    def is_json(row):
        try:
            json.loads(b"".join(tokens[token] for token in row).decode())
        except ValueError:
            return False
        return True

    circuit = pc.pcfg(pc.Grammar.from_gbnf(JSON), 4, tokens, text=True)
    valid = x[[is_json(row) for row in x.tolist()]]
    assert (values(circuit, valid) == 1).all()
    assert pc.derivation_count(circuit) == len(valid) > 1000


def test_a_class_of_characters_without_text_is_a_token_of_one_character():
    grammar = pc.Grammar.from_gbnf('root ::= [a-é] "ab" | "a" [^a]')
    x = reference.assignments([5] * 2)
    circuit = pc.pcfg(grammar, 2, ["a", "é", "ab", b"\xc3", "[^a]"])
    assert x[values(circuit, x) > 0].tolist() == [[0, 1], [0, 2], [1, 2]]
    with pytest.raises(ValueError, match="needs a vocabulary"):
        pc.pcfg(grammar, 2)
    with pytest.raises(ValueError, match="text=True"):
        pc.pcfg(grammar, 2, "ab")


def test_a_trained_circuit_is_saved_and_multiplied(tmp_path):
    circuit = pc.pcfg(pc.Grammar.from_string(TANGLED), 2, TOKENS, text=True)
    circuit = jax.tree.map(lambda p: p + np.linspace(0, 1, len(p), dtype=p.dtype), circuit)
    tables, x = reference.hmm_tables(2, len(TOKENS)), reference.assignments([len(TOKENS)] * 2)
    pc.save(tmp_path / "product", pc.multiply(pc.hmm(*tables, 2), circuit))
    product = pc.load(tmp_path / "product")
    grammar = pc.pcfg_grammar(product)
    expected = text_weights(grammar, TOKENS, x) * np.exp(reference.hmm_log_prob(*tables, x))
    reference.assert_close(values(product, x), expected, atol=0)
    assert string_weights(grammar, 1) != string_weights(pc.Grammar.from_string(TANGLED), 1)
    assert pc.parse(product, [5, 1]) == ("S", "b")


def test_all_trees_inside_a_long_token_count():
    tokens, catalan = ["a" * 7, "a"], 1430
    circuit = pc.pcfg(pc.Grammar.from_string("S -> S S | 'a'"), 3, tokens, text=True)
    reference.assert_close(values(circuit, np.array([[1, 0, 1]])), catalan)


def test_limits(monkeypatch):
    with pytest.raises(pc.TooLargeError, match=r"2\^63"):
        pc.pcfg(
            pc.Grammar.from_string("S -> A S |\nA -> 'a' | B\nB -> 'a'"), 1, ["a" * 64], text=True
        )
    with pytest.raises(ValueError, match="end_token is empty"):
        pc.pcfg(pc.Grammar.from_string(TANGLED), 2, TOKENS, text=True, end_token=[])
    monkeypatch.setattr(stack_machine, "MAX_STEPS", 100)
    with pytest.raises(pc.TooLargeError, match="100 steps"):
        pc.pcfg(pc.Grammar.from_string(TANGLED), 2, TOKENS, text=True)


def test_em_counts_rules_however_the_tokens_cut_the_text():
    grammar = pc.Grammar.from_string("S -> 'a' S 'b' [0.5] | 'a' 'b' [0.3] | 'b' [0.2]")
    circuit = pc.pcfg(grammar, 4, ["a", "b", "ab", "aa", "bb", None], end_token=5, text=True)
    # "ab" three times, "aabb" twice and "abb" once use the rules 3, 5 and 1 times.
    rows = np.array([[2, 5, 5, 5]] * 2 + [[0, 1, 5, 5], [3, 4, 5, 5], [0, 2, 1, 5], [2, 1, 5, 5]])
    fitted, _ = pc.em_step(circuit, rows, pseudocount=0)
    expected = np.array([5, 5, 5, 3 * 5 / 9, 3 * 5 / 9, 3 * 1 / 9]) / 9
    np.testing.assert_allclose(np.exp(pc.log_value(fitted, rows)), expected, rtol=1e-5)
