"""Grammars on real tokens, their decoder, and parsing.

    python experiments/grammars.py circuits
    python experiments/grammars.py decoder [GRAMMAR,HIDDEN,LENGTH ...]
    python experiments/grammars.py atis [SHORTEST LONGEST]

The first two need tokenizers, and download GPT-2's. The last needs NLTK and JAXPC_DATA.
"""

import dataclasses
import functools
import itertools
import json
import math
import statistics
import subprocess
import sys
from collections import defaultdict

import jax
import numpy as np
from measure import data_folder, machine, resident_bytes, timed

import jaxpc as pc

END = 50256
JSON = r"""
root ::= object | array | string | number | "true" | "false" | "null"
object ::= "{" (member ("," " "? member)*)? "}"
member ::= string ":" " "? root
array ::= "[" (root ("," " "? root)*)? "]"
string ::= "\"" ([^"\\\x00-\x1f] | "\\" (["\\/bfnrt] | "u" [0-9a-fA-F]{4}))* "\""
number ::= "-"? ("0" | [1-9] [0-9]*) ("." [0-9]+)? ([eE] [-+]? [0-9]+)?
"""
ARITHMETIC = """
root ::= term (" "? [-+*/] " "? term)*
term ::= [0-9]+ | "(" root ")"
"""
# Each grammar, and a text that nests ever deeper when it is repeated.
GRAMMARS = {
    "brackets": (pc.Grammar.from_string("S -> '(' S ')' S | 'x' S |"), "(x(x)"),
    "arithmetic": (pc.Grammar.from_gbnf(ARITHMETIC), "(12 + (3*4)-"),
    "json": (pc.Grammar.from_gbnf(JSON), '[{"a": [1, "b"], "c": '),
}
DECODERS = (
    "brackets,16,16 brackets,256,32 brackets,16,256 arithmetic,16,16 arithmetic,128,32 "
    "json,16,16 json,64,16 json,16,64"
)


def gpt2():
    from tokenizers import Tokenizer

    return Tokenizer.from_pretrained("openai-community/gpt2")


def weighted(grammar, seed=0):
    """The same rules, with random probabilities."""
    weights = np.random.default_rng(seed).uniform(0.5, 1.5, len(grammar.rules))
    totals = defaultdict(float)
    for rule, weight in zip(grammar.rules, weights, strict=True):
        totals[rule.left] += weight
    pairs = zip(grammar.rules, weights.tolist(), strict=True)
    rules = tuple(rule._replace(weight=float(w / totals[rule.left])) for rule, w in pairs)
    return dataclasses.replace(grammar, rules=rules)


def circuits(length=8):
    """The product with an HMM checks the decoder, which shares only the rules with it."""
    vocabulary = pc.Vocabulary.from_tokenizer(gpt2())
    model = pc.random_hmm(jax.random.key(0), length, hidden=4, categories=len(vocabulary))
    print("| Grammar | Classes of tokens | Edges | `pcfg`, s | Log expectation | The decoder's |")
    print("| --- " * 6 + "|")
    for name, weights in itertools.product(["arithmetic", "json"], [False, True]):
        grammar = weighted(GRAMMARS[name][0]) if weights else GRAMMARS[name][0]
        build = functools.partial(pc.pcfg, text=True, end_token=END)
        seconds, circuit = timed(build, grammar, length, vocabulary)
        cells = (
            name + ", weighted" * weights,
            f"{len(circuit.leaves[0].nonzero()) - 1:,}",
            f"{circuit.size:,}",
            f"{seconds:.1f}",
            f"{pc.log_expectation(model, circuit):.4f}",
            f"{pc.decoder(model, circuit).log_probability:.4f}",
        )
        print("|", " | ".join(cells), "|", flush=True)


def decoders(*cases):
    print("| Grammar | Hidden | Length | Ready, s | Token, ms | Slowest, ms | Peak, GB |")
    print("| --- " * 7 + "|", flush=True)
    for case in cases or DECODERS.split():
        subprocess.run([sys.executable, __file__, "one", *case.split(",")], check=True)


def one_decoder(name, hidden, length):
    """In a new process, so that getting ready includes all compilation, up to the first token."""
    (grammar, pattern), hidden, length = GRAMMARS[name], int(hidden), int(length)
    if name == "brackets":
        tokens, options = ["(", ")", "x", None], {"end_token": 3}
        planned = [tokens.index(each) for each in pattern * length]
    else:
        tokenizer, options = gpt2(), {"end_token": END, "text": True}
        tokens, planned = (
            pc.Vocabulary.from_tokenizer(tokenizer),
            tokenizer.encode(pattern * length).ids,
        )
    model = pc.random_hmm(jax.random.key(0), length, hidden=hidden, categories=len(tokens))
    jax.block_until_ready(model)

    def step(decoder, state, wanted):
        """Follows the text for as long as there is room to finish it."""
        logs = np.asarray(decoder.lookahead(state))
        token = wanted if logs[wanted] > -np.inf else int(logs.argmax())
        return token, decoder.advance(state, token)

    def ready():
        decoder = pc.grammar_decoder(model, grammar, tokens, **options)
        return decoder, step(decoder, decoder.start(), planned[0])

    first, (decoder, (token, state)) = timed(ready)
    row, times = [token], []
    while row[-1] != options["end_token"]:
        seconds, (token, state) = timed(step, decoder, state, planned[len(row)])
        row.append(token)
        times.append(1000 * seconds)
    if name == "json":
        json.loads(b"".join(tokens[token] for token in row[:-1]))
    assert len(row) <= length
    cells = f"{first:.1f} | {statistics.median(times):.0f} | {max(times):.0f}"
    print(f"| {name} | {hidden} | {length} | {cells} | {resident_bytes() / 1e9:.1f} |")


def atis(shortest=1, longest=22):
    """Counts the trees of each sentence, and finds the best under random weights. NLTK lists all
    the trees, and the best of them is the reference."""
    import nltk

    folder = data_folder() / "grammars"
    grammar = pc.read_grammar(folder / "atis.cfg")
    random = weighted(grammar)
    logs = {
        (r.left, *(s.name for s in r.right), r.right[0].terminal): math.log(r.weight)
        for r in random.rules
    }
    theirs = nltk.LeftCornerChartParser(
        nltk.CFG.fromstring((folder / "atis.cfg").read_text("latin-1"))
    )
    token = {word: i for i, word in enumerate(grammar.terminals)}
    by_length = defaultdict(list)
    for line in (folder / "atis_sentences.txt").read_text("latin-1").splitlines():
        if line[:1].isdigit() and set(words := line.split()[2:]) <= token.keys():
            by_length[len(words)].append((int(line.split()[0]), words))

    def nested(tree):
        return tree if isinstance(tree, str) else (tree.label(), *map(nested, tree))

    def log_weight(tree):
        if isinstance(tree, str):
            return 0
        names = (child if isinstance(child, str) else child[0] for child in tree[1:])
        return logs[tree[0], *names, isinstance(tree[1], str)] + sum(map(log_weight, tree[1:]))

    print(
        "| Length | Sentences | Counts right | With trees | Best trees right | Edges | `parse`, s |"
    )
    print("| --- " * 7 + "|")
    for length in range(int(shortest), int(longest) + 1):
        if not (sentences := by_length[length]):
            continue
        x = np.array([[token[word] for word in words] for _, words in sentences])
        counts = np.array([count for count, _ in sentences])
        circuit, scored = pc.pcfg(grammar, length), pc.pcfg(random, length)
        counted = (np.exp(np.asarray(pc.log_value(circuit, x), float)).round() == counts).sum()
        right, times = 0, [0]
        for i in np.flatnonzero(counts):
            seconds, tree = timed(pc.parse, scored, x[i])
            times.append(seconds)
            trees = {nested(each) for each in theirs.parse(sentences[i][1])}
            right += tree in trees and log_weight(tree) > max(map(log_weight, trees)) - 1e-4
        cells = (
            length,
            len(x),
            counted,
            len(times) - 1,
            right,
            f"{circuit.size:,}",
            f"{max(times):.2f}",
        )
        print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    commands = {"circuits": circuits, "decoder": decoders, "one": one_decoder, "atis": atis}
    if len(sys.argv) < 2 or sys.argv[1] not in commands:
        sys.exit(__doc__)
    if sys.argv[1] != "one":
        print(machine())
    commands[sys.argv[1]](*sys.argv[2:])
