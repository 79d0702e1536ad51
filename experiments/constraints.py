"""The time to compile constraints on text over GPT-2's tokens, and to refuse those too large.

python experiments/constraints.py [schemas] [sizes] [refusals]

Needs outlines-core and tokenizers, and downloads the tokenizer.
"""

import functools
import importlib.metadata
import json
import sys
from collections import defaultdict

import outlines_core
from measure import machine, medians, timed
from tokenizers import Tokenizer

import jaxpc as pc

Automaton = pc.Automaton
END = 50_256
STRING, INTEGER, NUMBER = ({"type": name} for name in ("string", "integer", "number"))
KEYWORDS = [["cat", "cats"], ["ice cream"], ["run", "ran", "running"], ["park"], ["frisbee"]]


def record(**properties):
    return {"type": "object", "properties": properties, "required": list(properties)}


def array(items):
    return {"type": "array", "items": items}


SCHEMAS = {
    "a person, 6 fields": record(
        name=STRING,
        age=INTEGER,
        role={"enum": ["admin", "user", "guest"]},
        tags=array(STRING),
        score=NUMBER,
        active={"type": "boolean"},
    ),
    "an order, 13 fields, nested": record(
        id=INTEGER,
        customer=record(name=STRING, address=record(street=STRING, city=STRING, code=STRING)),
        lines=array(record(product=STRING, quantity=INTEGER, price=NUMBER)),
        note={"anyOf": [STRING, {"type": "null"}]},
    ),
    "an enum and an integer": record(label={"enum": ["yes", "no", "unsure"]}, votes=INTEGER),
    "a string of up to 50 characters": record(title={**STRING, "maxLength": 50}),
}


def schemas(vocabulary):
    """Both go from the schema to a table of allowed tokens, with the end token."""
    tokens = defaultdict(list)
    for token, text in enumerate(vocabulary):
        if text is not None:
            tokens[text].append(token)
    theirs = outlines_core.Vocabulary(END, dict(tokens))

    def ours(schema):
        return Automaton.from_json_schema(schema, vocabulary).ended(END)

    def outlines(schema):
        pattern = outlines_core.json_schema.build_regex_from_schema(json.dumps(schema))
        return outlines_core.Index(pattern, theirs)

    print(f"outlines-core {importlib.metadata.version('outlines-core')}")
    print("| schema | states | first call, ms | later, ms | outlines-core, ms | ratio |")
    for name, schema in SCHEMAS.items():
        first, automaton = timed(ours, schema)
        own, peer = medians(*(functools.partial(f, schema) for f in (ours, outlines)), seconds=0.5)
        times = " | ".join(f"{1000 * each:.0f}" for each in (first, own, peer))
        print(f"| {name} | {automaton.num_states:,} | {times} | {own / peer:.2f} |")


def sizes(vocabulary):
    def keywords_and_count(vocabulary):
        count = Automaton.from_word_count(10, 20, vocabulary)
        return Automaton.from_keywords(KEYWORDS[:3], vocabulary) & count

    words = [text[1:].decode() for text in vocabulary[5000:9000] if text[1:].isalpha()][:1000]
    sums = pc.Grammar.from_gbnf('root ::= term ([-+] term)*\nterm ::= [0-9]+ | "(" root ")"')
    whole = vocabulary.whole_characters()
    cases = {
        "any JSON, nesting 3": lambda v: Automaton.from_json_schema({}, v),
        "any JSON, nesting 5": lambda v: Automaton.from_json_schema({}, v, max_depth=5),
        "sums in GBNF, nesting 10": lambda v: Automaton.from_grammar(sums, v, max_depth=10),
        r"`\w{1,20}`": lambda v: Automaton.from_regex(r"\w{1,20}", v),
        "3 groups of keywords": lambda v: Automaton.from_keywords(KEYWORDS[:3], v),
        r'the same with `word=r"\w"`': lambda v: Automaton.from_keywords(
            KEYWORDS[:3], v, word=r"\w"
        ),
        "5 groups of keywords": lambda v: Automaton.from_keywords(KEYWORDS, v),
        "3 groups, in 10 to 20 words": keywords_and_count,
        "a ban on 1,000 words": lambda v: ~Automaton.from_keywords([words], v),
    }
    print("| constraint | seconds | states | classes | states with whole characters |")
    for name, build in cases.items():
        seconds, automaton = timed(build, vocabulary)
        counts = (*automaton.transitions.shape, build(whole).num_states)
        print(f"| {name} | {seconds:.2f} | {' | '.join(f'{each:,}' for each in counts)} |")


def refusals(vocabulary):
    def schema(schema, **options):
        return lambda: Automaton.from_json_schema(schema, vocabulary, **options)

    def pattern(pattern):
        return lambda: Automaton.from_regex(pattern, vocabulary)

    brackets = pc.Grammar.from_gbnf('root ::= ("(" root ")" | "[" root "]")*')
    choices = [{"anyOf": [{"required": [f"a{i}"]}, {"required": [f"b{i}"]}]} for i in range(40)]
    cases = {
        "`.*a.{40}`": pattern(".*a.{40}"),
        "`((a{999}){999}){999}`": pattern("((a{999}){999}){999}"),
        r"`\w{1000}`": pattern(r"\w{1000}"),
        "`maxLength` 10,000": schema({**STRING, "maxLength": 10_000}),
        "`maxItems` a million": schema({**array(INTEGER), "maxItems": 10**6}),
        "any JSON, nesting 20": schema({}, max_depth=20),
        "`allOf` 40 `anyOf`s": schema({"allOf": choices}),
        "two kinds of bracket, nesting 40": lambda: Automaton.from_grammar(
            brackets, vocabulary, max_depth=40
        ),
        "20 groups of keywords": lambda: Automaton.from_keywords(
            [[f"word{i}"] for i in range(20)], vocabulary
        ),
    }

    def refused(build):
        try:
            build()
        except pc.TooLargeError:
            return
        raise AssertionError("This constraint is within the limits.")

    print("| too large | seconds to refuse |")
    for name, build in cases.items():
        print(f"| {name} | {timed(refused, build)[0]:.1f} |", flush=True)


if __name__ == "__main__":
    tokenizer = Tokenizer.from_pretrained("openai-community/gpt2")
    seconds, vocabulary = timed(pc.Vocabulary.from_tokenizer, tokenizer)
    print(f"{machine()}\n{vocabulary} in {seconds:.2f} s")
    for table in schemas, sizes, refusals:
        if table.__name__ in sys.argv[1:] or not sys.argv[1:]:
            table(vocabulary)
