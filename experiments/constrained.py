"""Speed and memory under constraints. Run: python experiments/constrained.py [--quick]

Each part runs in a process of its own, so that its peak memory is its own.
"""

import argparse
import resource
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxpc as pc
from jaxpc.circuit.weights import Weights


def timed(function, *arguments):
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start, result


def best(function, *arguments, repeats=5):
    """The least time of some calls, after one that compiles."""
    return min([timed(function, *arguments)[0] for _ in range(repeats + 1)][1:])


def matmul_rate(size):
    matrix = jnp.ones((size, size))
    return 2 * size**3 / best(jax.jit(lambda a: jnp.dot(a, a, precision="highest")), matrix)


def peak_gigabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def random_hmm(hidden, categories, length):
    rng = np.random.default_rng(0)
    logits = jnp.asarray(rng.standard_normal((hidden, categories), np.float32))
    initial, transition = (rng.dirichlet(np.ones(hidden), rows) for rows in (None, hidden))
    return pc.hmm(initial, transition, pc.leaves.Categorical(Weights(logits)), length)


def automata(categories):
    """Two of 100 states: one as key phrases give, and one that joins most pairs of states."""
    rng = np.random.default_rng(0)
    tokens = rng.permutation(categories)
    phrases = np.split(tokens[:26], [9, 18])
    yield "three key phrases", pc.Automaton.from_phrases(phrases, categories)
    table = rng.integers(0, 100, (100, 100))[:, tokens % 100]
    yield "random table", pc.Automaton.from_table(table, 0, np.arange(100) % 2 == 0)


def decoding(quick):
    hidden, categories, length = (256, 5000, 8) if quick else (4096, 50_257, 32)
    model, rate = random_hmm(hidden, categories, length), matmul_rate(min(hidden, 2048))
    emission = model.leaves[0].probs.logits
    one_product = best(jax.jit(jnp.dot), jnp.ones(hidden), emission)
    print(f"HMM of {hidden} states and {categories} tokens, length {length}")
    print(f"matmul {rate / 1e9:.0f} GFLOP/s; vector times emissions {one_product * 1e3:.1f} ms")

    @jax.jit
    def step(decoder, state):
        logs = decoder.lookahead(state)
        return decoder.advance(state, logs.argmax()), logs

    for name, automaton in automata(categories):
        # One transition for each step and state. Summing the emissions by class is not counted.
        unavoidable = 2 * (length - 1) * automaton.num_states * hidden**2 / rate
        first = timed(pc.decoder, model, automaton)[0]
        ready, decoder = timed(pc.decoder, model, automaton)
        token = best(step, decoder, decoder.start())
        print(f"{name}: {automaton}, log probability {decoder.log_probability:.2f}")
        print(
            f"  ready in {ready:.2f} s, {ready / unavoidable:.1f}x its matmuls ({first:.2f} s with "
            f"compilation); a token in {token * 1e3:.1f} ms, {token / one_product:.1f}x one product"
        )
        del decoder
    print(f"peak memory {peak_gigabytes():.2f} GB")


def random_grammar():
    """Ten nonterminals, each with three binary rules and two of eight terminals."""
    rng, lines = np.random.default_rng(0), []
    for left in range(10):
        seconds = rng.choice(10, 3, replace=False)
        lines += [f"N{left} -> N{(left + 1 + i) % 10} N{b} [0.2]" for i, b in enumerate(seconds)]
        lines += [f"N{left} -> '{(left + i) % 8}' [0.2]" for i in range(2)]
    return pc.Grammar.from_string("\n".join(lines))


def grammars(quick):
    hidden, lengths = (16, (8, 16)) if quick else (64, (32, 64, 128))
    grammar, rate, times = random_grammar(), matmul_rate(256 if quick else 2048), []
    print(f"HMM of {hidden} states x 30 binary rules; matmul {rate / 1e9:.0f} GFLOP/s")
    print("length       edges  pcfg s  multiply s  schedule s  XLA s  partition ms  of matmul rate")
    for length in lengths:
        build, circuit = timed(pc.pcfg, grammar, length)
        model = random_hmm(hidden, circuit.categories[0], length)
        multiply, product = timed(lambda a, b: pc.multiply(a, b, max_bytes=2**40), model, circuit)
        schedule, lowered = timed(jax.jit(pc.log_partition).lower, product)
        xla, compiled = timed(lowered.compile)
        times.append(best(compiled, product))
        # One matrix product for each rule and each split of each length that the root can use.
        flops = 2 * hidden**3 * 30 * (length - 1) * (length - 2) / 2
        print(
            f"{length:6} {circuit.size:11,} {build:7.2f} {multiply:11.2f} {schedule:11.2f} "
            f"{xla:6.2f} {times[-1] * 1e3:13.1f} {flops / times[-1] / rate:15.0%}",
            flush=True,
        )
    print(f"time grows as length^{np.polyfit(np.log(lengths), np.log(times), 1)[0]:.2f}")
    print(f"peak memory {peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    parts = {"decoding": decoding, "grammars": grammars}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it works")
    parser.add_argument("--part", choices=parts)
    options = parser.parse_args()
    if options.part:
        parts[options.part](options.quick)
    else:
        for part in parts:
            subprocess.run([sys.executable, *sys.argv, "--part", part], check=True)
