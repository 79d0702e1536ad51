"""jaxpc against its peers, in float32 on the default path. Each row runs in a fresh process.

pip install torch && pip install ".[benchmark]"
JAXPC_DATA=... python experiments/benchmark.py [ROW ...]
"""

import functools

import jax
import jax.numpy as jnp
import measure
import numpy as np
import peers

import jaxpc as pc

CATEGORIES, BATCH = 64, 256


def compare(title, ours, theirs, flops=None):
    """Checks each peer's result, or its own check of the model's shape, and then times all."""
    contenders = {"jaxpc": peers.Peer(ours), **theirs}
    first = {name: measure.first_call(peer.run) for name, peer in contenders.items()}
    for name, peer in theirs.items():
        if peer.comparable:
            agree = functools.partial(np.testing.assert_allclose, rtol=1e-4, atol=1e-6)
            jax.tree.map(agree, peer.comparable(first["jaxpc"][2]), first[name][2])
    times = measure.medians(*(peer.run for peer in contenders.values()), seconds=2, rounds=5)
    print(f"\n{title}")
    for (name, (seconds, memory, _)), median in zip(first.items(), times, strict=True):
        print(
            f"  {name:18} {median * 1e3:8.2f} ms  {median / times[0]:6.2f}x jaxpc's time  "
            f"compile {max(seconds - median, 0):5.1f} s  peak memory +{memory / 2**20:5.0f} MiB"
        )
    if flops:
        rate = measure.matmul_rate()
        print(f"  {flops / times[0] / rate:.0%} of the matmul rate, {rate / 1e9:.0f} GFLOP/s")


def log_prob(circuit, x):
    return functools.partial(jax.jit(pc.log_prob), circuit, x)


def hmm(length, hidden):
    tables, x = measure.hmm_tables(hidden, CATEGORIES), measure.symbols(BATCH, length, CATEGORIES)
    theirs = {"dynamax": peers.dynamax_filter(tables, x)}
    if hidden <= 256:
        theirs["cirkit"] = peers.cirkit_hmm(hidden, CATEGORIES, x)
    if hidden <= 64:
        theirs["hmmlearn"] = peers.hmmlearn_score(tables, x)
    compare(
        f"HMM log_prob, n {length}, h {hidden}, batch {BATCH}",
        log_prob(pc.hmm(*tables, length), x),
        theirs,
        flops=2 * (length - 1) * BATCH * hidden**2,
    )


def em():
    tables, x = measure.hmm_tables(64, CATEGORIES), measure.symbols(BATCH, 128, CATEGORIES)
    step = jax.jit(lambda circuit, x: list(pc.hmm_tables(pc.em_step(circuit, x)[0])))
    ours = functools.partial(step, pc.hmm(*tables, 128), x)
    compare("HMM EM step, n 128, h 64, batch 256", ours, peers.dynamax_em_steps(tables, x))


def tree(gradient):
    data = np.loadtxt(
        measure.data_folder() / "density" / "baudio.train.data", "int32", delimiter=","
    )
    circuit, x = pc.hclt(jax.random.key(0), data, hidden=32), jnp.asarray(data[:512])
    ours = log_prob(circuit, x)
    if gradient:
        loss = jax.jit(jax.value_and_grad(lambda circuit, x: pc.log_prob(circuit, x).mean()))
        ours = functools.partial(loss, circuit, x)
    theirs = peers.cirkit_tree(circuit, 32, x, gradient)
    title = f"Chow-Liu tree on baudio, h 32, batch 512{', with gradient' * gradient}"
    compare(title, ours, theirs)


def psdd():
    folder = measure.data_folder()
    circuit = pc.read_psdd(folder / "psdd" / "jester.psdd")
    x = np.loadtxt(folder / "density" / "jester.test.data", "int32", delimiter=",")[:2048]
    theirs = {"SparC": peers.sparc_circuit(pc.to_nodes(circuit), x)}
    compare("jester.psdd, 2,048 rows", log_prob(circuit, jnp.asarray(x)), theirs)


def reduced():
    tables, x = measure.hmm_tables(4, CATEGORIES), measure.symbols(1, 2**16, CATEGORIES)
    theirs = {"dynamax, parallel": peers.dynamax_filter(tables, x, parallel=True)}
    circuit = pc.reduce_depth(pc.hmm(*tables, 2**16))
    compare("Depth-reduced HMM, n 65,536, h 4, batch 1", log_prob(circuit, x), theirs)


ROWS = {
    "hmm64": lambda: hmm(128, 64),
    "hmm256": lambda: hmm(128, 256),
    "hmm1024": lambda: hmm(32, 1024),
    "em": em,
    "tree": lambda: tree(False),
    "tree-gradient": lambda: tree(True),
    "psdd": psdd,
    "reduced": reduced,
}

if __name__ == "__main__":
    measure.run_rows(ROWS)
