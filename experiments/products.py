"""What products of learned models cost, and one use for them.

JAXPC_DATA=... python experiments/products.py [costs | plans | divergence]
"""

import itertools

import jax
import matplotlib.pyplot as plt
import measure
import numpy as np
import peers
from scipy.special import logsumexp

import jaxpc as pc
from jaxpc.transforms.building.banks import Banks
from jaxpc.transforms.combine import combine
from jaxpc.transforms.planning.arrangements import on_own_vtrees
from jaxpc.transforms.planning.blueprint import cheapest

SAMPLES, EPOCHS, ERROR = 10_000, 5, 0.01
KEY = jax.random.key(0)


def rows(name, part="train"):
    return np.loadtxt(measure.data_folder() / "density" / f"{name}.{part}.data", int, delimiter=",")


def learned(data, hidden):
    return pc.fit_em(pc.hclt(KEY, data, hidden=hidden), data, key=KEY, epochs=EPOCHS)[0]


def papers_flops(a, b):
    """One operand restructured to the other's vtree, under the best labelling by latents found."""
    both = combine([a, b])
    banks = Banks(both.weights, both.leaves)
    ways = on_own_vtrees([graph for [graph] in both.parts], banks)
    return cheapest(ways, banks, np.inf).plan.flops


def sampled(a, b):
    """The log of the mean of `b` over samples of `a`, and the relative variance of one term."""
    logs = np.asarray(pc.log_prob(b, pc.sample(KEY, a, SAMPLES)), float)
    first, second = (logsumexp(k * logs) - np.log(SAMPLES) for k in (1, 2))
    return first, np.expm1(second - 2 * first)


def costs():
    data = rows("baudio")
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained", sharey=True)
    panels = {
        "variables n, at h 16": [(n, 16) for n in (12, 25, 50, 75, 100)],
        "states h, at n 100": [(100, h) for h in (2, 4, 8, 16, 32)],
    }
    found = {}
    print("n | h | the paper's labellings | the search | sampling | its error in log Z")
    for n, hidden in dict.fromkeys(itertools.chain(*panels.values())):
        a, b = (learned(half[:, :n], hidden) for half in np.array_split(data, 2))
        estimate, variance = sampled(a, b)
        # Drawing a row reads about as many numbers as there are states; scoring it is one pass.
        each = pc.plan(b, b.vtree).flops + n * hidden
        found[n, hidden] = papers_flops(a, b), pc.plan(a, b).flops, each * variance / ERROR**2
        error = estimate - float(pc.log_partition(pc.multiply(a, b)))
        print(
            n,
            hidden,
            *(f"{x:.1e}" for x in found[n, hidden]),
            f"{error:+.3f}",
            sep=" | ",
            flush=True,
        )
    labels = "the paper's labellings", "contraction search", "sampling, to 1% (an estimate)"
    for position, (axis, (title, points)) in enumerate(zip(axes, panels.items(), strict=True)):
        sizes = [point[position] for point in points]
        axis.loglog(sizes, np.array([found[point] for point in points], float), "o-", label=labels)
        axis.set_xticks(sizes, map(str, sizes))
        axis.set_xticks([], minor=True)
        axis.set_xlabel(title)
    axes[0].set_ylabel("flops for the product's mass")
    axes[0].legend(frameon=False)
    figure.savefig(measure.FIGURES / "products.png", dpi=90)


def plans():
    """Trees on equal parts of a data set, beside cotengra's contraction of their tables."""
    print("data | n | h | operands | flops | over cotengra's | planning, s")
    cases = "baudio 32 2", "jester 16 2", "dna 8 2", "tretail 8 2", "nltcs 32 3", "baudio 8 3"
    for name, hidden, count in map(str.split, (*cases, "jester 4 3")):
        data = rows(name, "test")
        trees = [pc.hclt(KEY, x, hidden=int(hidden)) for x in np.array_split(data, int(count))]
        seconds, plan = measure.timed(pc.plan, trees[0], trees[1:])
        best = 2 * peers.best_contraction(*trees)[0].contraction_cost()
        figures = f"{plan.flops:.1e}", f"{plan.flops / best:.2f}", f"{seconds:.1f}"
        print(name, data.shape[1], hidden, count, *figures, sep=" | ", flush=True)


def cauchy_schwarz(a, b):
    overlap, own, other = (pc.log_expectation(*pair) for pair in ((a, b), (a, a), (b, b)))
    return float((own + other) / 2 - overlap)


def divergence():
    """Which of two groups of listeners differs from the first? No row is needed to tell."""
    data = rows("baudio")[:, :50]
    first, second = np.array_split(data, 2)
    groups = {"the other half": second, "its heavier listeners": second[second.sum(1) > 5]}
    reference = learned(first, 16)
    print("first half against | exact | from samples")
    for name, group in groups.items():
        model = learned(group, 16)
        pairs = (reference, model), (reference, reference), (model, model)
        overlap, own, other = (sampled(*pair)[0] for pair in pairs)
        print(
            f"{name} | {cauchy_schwarz(reference, model):.4f} | {(own + other) / 2 - overlap:.4f}"
        )


if __name__ == "__main__":
    measure.run_rows({"costs": costs, "plans": plans, "divergence": divergence})
