"""Compile time, transformation time and memory as circuits grow.

JAXPC_DATA=... python experiments/scaling.py [ROW ...]
"""

import time

import jax
import measure
import numpy as np

import jaxpc as pc

KEY = jax.random.key(0)


def compile_seconds(circuit, batch=256):
    x = measure.symbols(batch, circuit.num_vars, 2)
    return measure.timed(lambda: jax.jit(pc.log_prob).lower(circuit, x).compile())[0]


def random_tree(n, hidden=16):
    return pc.random_circuit(KEY, pc.Vtree.random(n), hidden=hidden, categories=2)


def chain(n, hidden=4):
    return pc.hmm(*measure.hmm_tables(hidden, 2), n)


def compilation():
    compile_seconds(random_tree(20))
    small, large = (compile_seconds(random_tree(n)) for n in (200, 2000))
    print(
        f"Compile a random tree: n 200 {small:.1f} s, n 2,000 {large:.1f} s, {large / small:.2f}x"
    )
    ad = pc.read_psdd(measure.data_folder() / "psdd" / "ad.psdd")
    print(f"Compile ad.psdd: {compile_seconds(ad):.1f} s")


def transformations():
    def parity(n):
        return pc.dfa(np.array([[0, 1], [1, 0]]), 0, np.array([True, False]), n)

    jobs = {
        "reduce_depth, dense tree": lambda n: (pc.reduce_depth, random_tree(n, 4)),
        "reduce_depth, sparse chain": lambda n: (pc.reduce_depth, parity(n)),
        "restructure, chain to balanced": lambda n: (
            pc.restructure,
            chain(n),
            pc.Vtree.balanced(n),
        ),
        "multiply, chain x sparse chain": lambda n: (pc.multiply, chain(n), parity(n)),
        "multiply, two sparse chains": lambda n: (pc.multiply, parity(n), parity(n)),
    }
    for name, job in jobs.items():
        small, large = (measure.timed(*job(n))[0] for n in (2_000, 20_000))
        print(f"{name}: n 2,000 {small:.3f} s, n 20,000 {large:.3f} s, {large / small:.1f}x")


def report(title, start):
    seconds, memory = time.perf_counter() - start, measure.resident_bytes() / 1e9
    print(f"{title}: {seconds:.1f} s, peak memory of the process {memory:.2f} GB")


def plants():
    start = time.perf_counter()
    pc.reduce_depth(pc.read_psdd(measure.data_folder() / "psdd" / "plants.psdd"))
    report("Read plants.psdd and reduce its depth", start)


def long_chain():
    x, start = measure.symbols(1, 100_000, 2), time.perf_counter()
    value = jax.jit(pc.log_prob)(pc.reduce_depth(chain(100_000, 8)), x).block_until_ready()
    report("Build, reduce, compile and evaluate an HMM, n 100,000, h 8", start)
    np.testing.assert_allclose(value, pc.log_prob(chain(100_000, 8), x), rtol=1e-6)


def million(batch, checkpoint):
    x, start = measure.symbols(batch, 10**6, 2), time.perf_counter()
    query = jax.value_and_grad(lambda c, x: pc.log_prob(c, x, checkpoint=checkpoint).mean())
    value, gradient = jax.block_until_ready(jax.jit(query)(chain(10**6, 8), x))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((value, gradient)))
    report(f"Value and gradient, n 1,000,000, h 8, batch {batch}, checkpoint={checkpoint}", start)


def refusal():
    source = random_tree(200)
    jobs = {"dense, n 200": (source, pc.Vtree.random(200, seed=1))}
    for name in ("plants", "ad"):
        circuit = pc.read_psdd(measure.data_folder() / "psdd" / f"{name}.psdd")
        jobs[f"{name}.psdd"] = circuit, pc.Vtree.random(circuit.num_vars)
    for name, job in jobs.items():
        start = time.perf_counter()
        try:
            pc.restructure(*job)
        except pc.TooLargeError:
            report(f"Refuse a random target for {name}", start)
        else:
            report(f"Restructure {name} to a random target", start)


ROWS = {
    "compilation": compilation,
    "transformations": transformations,
    "plants": plants,
    "long": long_chain,
    "million": lambda: million(1, False),
    "million-checkpointed": lambda: million(16, True),
    "refusal": refusal,
}

if __name__ == "__main__":
    measure.run_rows(ROWS)
