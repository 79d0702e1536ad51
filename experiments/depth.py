"""Does depth reduction pay? Times an HMM, its partial reduction and its full one.

python experiments/depth.py
"""

import functools
import math

import jax
import matplotlib.pyplot as plt
import measure

import jaxpc as pc

BASE = {"n": 4096, "h": 4, "batch": 1}
SWEEPS = {"n": [256, 4096, 65536], "h": [2, 4, 8, 16, 32], "batch": [1, 16, 256]}
QUERIES = {
    "value": jax.jit(pc.log_prob),
    "gradient": jax.jit(jax.grad(lambda circuit, x: pc.log_prob(circuit, x).sum())),
}
FORMS = ["original", "partial, chains of sqrt(n)", "reduced"]


@functools.cache
def milliseconds(n, h, batch):
    """For each query, the time of each form."""
    chain, x = pc.hmm(*measure.hmm_tables(h, 16), n), measure.symbols(batch, n, 16)
    forms = chain, pc.reduce_depth(chain, chain_length=math.isqrt(n)), pc.reduce_depth(chain)
    times = {}
    for name, query in QUERIES.items():
        calls = [functools.partial(query, form, x) for form in forms]
        times[name] = [1e3 * median for median in measure.medians(*calls, seconds=0.3)]
        print(f"n {n:6} h {h:2} batch {batch:3} {name:8}", *(f"{t:9.2f}" for t in times[name]))
    return times


if __name__ == "__main__":
    print(f"{measure.machine()}\nMilliseconds for: {'; '.join(FORMS)}")
    figure, axes = plt.subplots(2, 3, figsize=(10, 5.5), sharex="col", layout="constrained")
    for column, (name, values) in zip(axes.T, SWEEPS.items(), strict=True):
        results = [milliseconds(**{**BASE, name: value}) for value in values]
        others = ", ".join(f"{key} = {value}" for key, value in BASE.items() if key != name)
        for axis, query in zip(column, QUERIES, strict=True):
            axis.loglog(values, [result[query] for result in results], "o-", label=FORMS)
            axis.set(title=f"{query}; {others}", ylabel="ms")
            axis.set_xticks(values, map(str, values))
            axis.set_xticks([], minor=True)
        column[-1].set_xlabel(name)
    axes[0, 0].legend()
    figure.savefig(measure.FIGURES / "depth.png", dpi=90)
