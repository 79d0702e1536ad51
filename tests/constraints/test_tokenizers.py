"""The tokens of GPT-2, Llama 3 and Mistral, against their own decoders and against llguidance."""

import base64
import functools
import importlib.util
import json
import random
import re
from pathlib import Path

import numpy as np
import pytest

import jaxpc as pc
from jaxpc.constraints.automata.tables import sinks

tokenizers = pytest.importorskip("tokenizers")
pytestmark = pytest.mark.language
Automaton = pc.Automaton
NAMES = ["gpt2", "llama3", "mistral"]
TEXTS = [
    "The  café\u2019s dog,\n\t12345!",
    "你好, мир 😀🦩 \U00020000 ⸘",
    "def f(x):\r\n    return {}",
]


def packaged(package, name):
    """A data file, found without importing its package, whose requirements may be missing."""
    if (spec := importlib.util.find_spec(package)) is None:
        pytest.skip(f"needs the package {package}")
    return str(Path(spec.submodule_search_locations[0]) / name)


def sentencepiece_model():
    path = packaged("mistral_common", "data/mistral_instruct_tokenizer_240323.model.v3")
    return pytest.importorskip("sentencepiece").SentencePieceProcessor(path)


@functools.cache
def real(name):
    """The tokenizer as transformers holds it, and its vocabulary."""
    transformers = pytest.importorskip("transformers")
    if name == "gpt2":
        tokenizer = transformers.AutoTokenizer.from_pretrained("openai-community/gpt2")
    elif name == "llama3":
        pytest.importorskip("tiktoken")
        from transformers.convert_slow_tokenizer import TikTokenConverter

        raw = TikTokenConverter(packaged("llama_models", "llama3/tokenizer.model")).converted()
        tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=raw, eos_token="<|end|>")
    else:
        from transformers.tokenization_utils_base import generate_merges

        model = sentencepiece_model()
        pieces = {model.id_to_piece(i): i for i in range(len(model))}
        tokenizer = transformers.LlamaTokenizer(pieces, generate_merges(pieces))
        controls = [piece for piece, i in pieces.items() if model.is_control(i)]
        tokenizer.add_tokens(controls, special_tokens=True)
    return tokenizer, pc.Vocabulary.from_tokenizer(tokenizer)


@pytest.mark.parametrize("name", NAMES)
def test_each_token_has_the_text_that_it_decodes_to(name):
    tokenizer, vocabulary = real(name)
    assert len(vocabulary) == len(tokenizer) and vocabulary[tokenizer.eos_token_id] is None
    # After another token, no first space is dropped.
    word = vocabulary.index(b"the")
    rows = [[word, token] for token in range(len(vocabulary))]
    decoded = tokenizer.backend_tokenizer.decode_batch(rows, skip_special_tokens=True)
    assert ["the" + (text or b"").decode(errors="replace") for text in vocabulary] == decoded
    for text in TEXTS:
        tokens = tokenizer.encode(text, add_special_tokens=False)
        assert b"".join(vocabulary[t] for t in tokens).decode() == " " * (name == "mistral") + text


def test_vocabularies_agree_with_the_files_of_their_makers():
    assert pc.Vocabulary.from_tokenizer(sentencepiece_model()) == real("mistral")[1]
    lines = Path(packaged("llama_models", "llama3/tokenizer.model")).read_text().splitlines()
    assert [*real("llama3")[1]] == [base64.b64decode(line.split()[0]) for line in lines] + [None]


def test_added_tokens_gaps_and_unknown_tokens():
    raw = tokenizers.Tokenizer(tokenizers.models.Unigram([("?", 0), ("▁a", 0), ("<0x41>", 0)], 0))
    raw.decoder = tokenizers.decoders.Metaspace()
    raw.add_tokens(["two words"])
    raw.add_special_tokens(["<end>"])
    assert [*pc.Vocabulary.from_tokenizer(raw)] == [None, b" a", b"<0x41>", b"two words", None]
    raw = tokenizers.Tokenizer(tokenizers.models.BPE({"Ġa": 0, "Ã": 2, "你 好": 3}, []))
    with pytest.raises(ValueError, match="no decoder"):
        pc.Vocabulary.from_tokenizer(raw)
    raw.decoder = tokenizers.decoders.ByteLevel()
    assert [*pc.Vocabulary.from_tokenizer(raw)] == [b" a", None, b"\xc3", "你 好".encode()]
    raw.decoder = tokenizers.decoders.WordPiece()
    with pytest.raises(ValueError, match="WordPiece"):
        pc.Vocabulary.from_tokenizer(raw)
    with pytest.raises(TypeError, match="from_tokenizer"):
        Automaton.from_regex("a", raw)


@pytest.mark.parametrize("name", NAMES)
def test_patterns_and_bans_under_any_tokenisation(name):
    vocabulary, rng = real(name)[1], random.Random(0)
    number = {text: token for token, text in enumerate(vocabulary)}
    cases = [
        (Automaton.from_regex(r"[\w ]+", vocabulary), r"[\w ]+"),
        (~Automaton.from_keywords([["dog", "café"]], vocabulary), r"(?!.*\b(dog|café)\b).*"),
        (Automaton.from_word_count(2, 2, vocabulary), r"\s*\S+\s+\S+\s*"),
    ]
    for _ in range(300):
        text = "".join(rng.choices(["dog", "café", "s", " ", " ", "\u2019", "你", "😀", "я"], k=4))
        rest, tokens = text.encode(), []
        while rest:
            piece = rng.choice([rest[:n] for n in range(1, len(rest) + 1) if rest[:n] in number])
            rest, tokens = rest[len(piece) :], [*tokens, number[piece]]
        for automaton, pattern in cases:
            assert automaton.accepts(tokens) == bool(re.fullmatch(pattern, text)), text


SCHEMA = {
    "type": "object",
    "properties": {
        "name": {"type": "string"},
        "age": {"type": "integer", "minimum": 1, "maximum": 130},
        "role": {"enum": ["admin", "user", None]},
        "tags": {"type": "array", "items": {"type": ["boolean", "number"]}, "maxItems": 3},
    },
    "required": ["name", "role"],
    "additionalProperties": False,
}
GBNF = r"""
root ::= term (" "? [-+] " "? term)*
term ::= [0-9]{1,4} | "'" [^'\n]* "'" | [é-ü😀]+ | "(" root ")"
"""


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("kind", ["pattern", "gbnf", "schema"])
def test_allowed_tokens_agree_with_llguidance(name, kind):
    llguidance = pytest.importorskip("llguidance")
    from llguidance.gbnf_to_lark import gbnf_to_lark

    tokenizer, vocabulary = real(name)
    end, matchers = tokenizer.eos_token_id, llguidance.LLMatcher
    if kind == "pattern":
        pattern = r"([A-Za-z\u0410-\u044f]+ ){1,3}[0-9]{2,5}[^a-z]{3}"
        automaton, grammar = (
            Automaton.from_regex(pattern, vocabulary),
            matchers.grammar_from_regex(pattern),
        )
    elif kind == "gbnf":
        automaton = Automaton.from_grammar(pc.Grammar.from_gbnf(GBNF), vocabulary, max_depth=30)
        grammar = gbnf_to_lark(GBNF)
    else:
        automaton = Automaton.from_json_schema(SCHEMA, vocabulary, max_whitespace=0)
        options = {"whitespace_flexible": False, "json_allow_general_unicode_escapes": True}
        grammar = matchers.grammar_from_json_schema(json.dumps(SCHEMA), overrides=options)
    automaton = automaton.ended(end)
    dead = sinks(automaton.transitions) & ~automaton.accepting
    peer = llguidance.LLTokenizer(tokenizer.backend_tokenizer.to_str(), eos_token=end)
    rng, prefixes = random.Random(0), 0
    while prefixes < 300:
        matcher, state, text = matchers(peer, grammar), 0, b""
        for _ in range(30):
            targets = automaton.transitions[state, automaton.token_class]
            bits = np.frombuffer(matcher.compute_bitmask(), np.uint8)
            theirs = np.unpackbits(bits, bitorder="little")[: len(vocabulary)] == 1
            # Where the text is forced, its mask has one spelling only, but it takes the others.
            for token in np.flatnonzero(~theirs & ~dead[targets]).tolist():
                theirs[token] = matcher.validate_tokens([token])
            for token in np.flatnonzero(theirs == dead[targets]).tolist():
                # JSON allows a raw DEL and an escaped slash in strings, and llguidance does not.
                known = kind == "schema" and re.search(rb"\x7f|\\/", text[-1:] + vocabulary[token])
                assert known and not theirs[token], (text, vocabulary[token])
            prefixes += 1
            state = rng.choice(np.unique(targets[theirs]).tolist())
            if (token := rng.choice(np.flatnonzero(theirs & (targets == state)).tolist())) == end:
                break
            assert matcher.consume_token(token)
            text += vocabulary[token]


def test_a_sentencepiece_model_inside_transformers():
    backends = pytest.importorskip("transformers.tokenization_utils_sentencepiece")
    pytest.importorskip("sentencepiece")
    path = packaged("mistral_common", "data/tokenizer.model.v1")
    tokenizer = backends.SentencePieceBackend(vocab_file=path, eos_token="</s>")
    tokenizer.add_tokens(["jaxpc"])
    tokenizer.add_special_tokens({"pad_token": "<pad>"})
    plain = pc.Vocabulary.from_tokenizer(tokenizer.sp_model)
    assert [*pc.Vocabulary.from_tokenizer(tokenizer)] == [*plain, b"jaxpc", None]
