"""Speed and memory under constraints.

python experiments/constrained.py [ROW ...]
"""

import functools

import jax
import jax.numpy as jnp
import measure
import numpy as np
from measure import timed

import jaxpc as pc
from jaxpc.circuit.weights import Weights


def median(function, *arguments):
    return measure.medians(functools.partial(function, *arguments))[0]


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


def decoding():
    hidden, categories, length = 4096, 50_257, 32
    model, rate = random_hmm(hidden, categories, length), measure.matmul_rate()
    emission = model.leaves[0].probs.logits
    one_product = median(jax.jit(jnp.dot), jnp.ones(hidden), emission)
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
        token = median(step, decoder, decoder.start())
        print(f"{name}: {automaton}, log probability {decoder.log_probability:.2f}")
        print(
            f"  ready in {ready:.2f} s, {ready / unavoidable:.1f}x its matmuls ({first:.2f} s with "
            f"compilation); a token in {token * 1e3:.1f} ms, {token / one_product:.1f}x one product"
        )
        del decoder
    print(f"peak memory {measure.resident_bytes() / 1e9:.2f} GB")


def random_grammar():
    """Ten nonterminals, each with three binary rules and two of eight terminals."""
    rng, lines = np.random.default_rng(0), []
    for left in range(10):
        seconds = rng.choice(10, 3, replace=False)
        lines += [f"N{left} -> N{(left + 1 + i) % 10} N{b} [0.2]" for i, b in enumerate(seconds)]
        lines += [f"N{left} -> '{(left + i) % 8}' [0.2]" for i in range(2)]
    return pc.Grammar.from_string("\n".join(lines))


def grammars():
    hidden, lengths = 64, (32, 64, 128)
    grammar, rate, times = random_grammar(), measure.matmul_rate(), []
    print(f"HMM of {hidden} states x 30 binary rules; matmul {rate / 1e9:.0f} GFLOP/s")
    blocks = jnp.ones((256, hidden, hidden))
    block_rate = 2 * blocks.size * hidden / median(jax.jit(jnp.matmul), blocks, blocks)
    print(f"products of {hidden} x {hidden} matrices alone: {block_rate / rate:.0%} of that")
    print("length       edges  pcfg s  multiply s  schedule s  XLA s  partition ms  of matmul rate")
    for length in lengths:
        build, circuit = timed(pc.pcfg, grammar, length)
        model = random_hmm(hidden, circuit.categories[0], length)
        multiply, product = timed(lambda a, b: pc.multiply(a, b, max_bytes=2**40), model, circuit)
        schedule, lowered = timed(jax.jit(pc.log_partition).lower, product)
        xla, compiled = timed(lowered.compile)
        times.append(median(compiled, product))
        # One matrix product for each rule and each split of each length that the root can use.
        flops = 2 * hidden**3 * 30 * (length - 1) * (length - 2) / 2
        print(
            f"{length:6} {circuit.size:11,} {build:7.2f} {multiply:11.2f} {schedule:11.2f} "
            f"{xla:6.2f} {times[-1] * 1e3:13.1f} {flops / times[-1] / rate:15.0%}",
            flush=True,
        )
    print(f"time grows as length^{np.polyfit(np.log(lengths), np.log(times), 1)[0]:.2f}")
    print(f"peak memory {measure.resident_bytes() / 1e9:.2f} GB")


if __name__ == "__main__":
    measure.run_rows({"decoding": decoding, "grammars": grammars})
