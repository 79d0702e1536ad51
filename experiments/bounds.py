"""Measured sizes against each of the paper's bounds, with fitted exponents.

python experiments/bounds.py
"""

import jax
import matplotlib.pyplot as plt
import measure
import numpy as np

import jaxpc as pc

KEY = jax.random.key(0)


def chain(n, h):
    return pc.hmm(*measure.hmm_tables(h, 2), n)


def contiguous_vtree(n, seed):
    shape = pc.Vtree.random(n, seed=seed).variable
    return pc.Vtree.from_postorder(np.where(shape < 0, -1, np.cumsum(shape >= 0) - 1))


def grammar(n, m):
    """A grammar with m binary rules over 6 symbols, each of which derives every length."""
    pairs = [(a, (a + shift) % 6) for shift in range(6) for a in range(6)]
    rules = [f"N{i % 6} -> N{b} N{(c + 1) % 6}" for i, (b, c) in enumerate(pairs[:m])]
    rules += [f"N{a} -> '{'xy'[a % 2]}'" for a in range(6)]
    return pc.pcfg(pc.Grammar.from_string("\n".join(rules)), n)


def moved_chain(n, h):
    return pc.restructure(chain(n, h), contiguous_vtree(n, 0), "chain").size, n * h**3


def reduced_tree(n, h):
    source = pc.random_circuit(KEY, pc.Vtree.random(n), hidden=h, categories=2)
    return pc.reduce_depth(source).size, n * h**3


def grammar_size(n, m):
    return grammar(n, m).size, m * n**3


def product(n, h):
    other = grammar(n, 12)
    return pc.multiply(chain(n, h), other).size, h**3 * other.size


def largest_cover(d):
    tree = pc.LatentTree.uniform(pc.Vtree.balanced(2**d), 2)
    labellings = (pc.segment_labelling(tree, contiguous_vtree(2**d, seed)) for seed in range(5))
    return max(len(label) for each in labellings for label in each.labels), 4 * d


HIDDEN, LENGTHS, SHORT = [4, 8, 16, 32], [64, 256, 1024, 4096], [16, 24, 32, 48, 64]
PANELS = [
    ("chain to a contiguous vtree", "n h^3", "n", LENGTHS, lambda n: moved_chain(n, 8)),
    ("chain to a contiguous vtree", "n h^3", "h", HIDDEN, lambda h: moved_chain(256, h)),
    ("segment cover", "4d", "d", [3, 5, 7, 9, 11], largest_cover),
    ("depth reduction of a tree", "n h^3", "n", LENGTHS, lambda n: reduced_tree(n, 8)),
    ("depth reduction of a tree", "n h^3", "h", HIDDEN, lambda h: reduced_tree(256, h)),
    ("grammar", "m n^3", "n", SHORT, lambda n: grammar_size(n, 12)),
    ("grammar", "m n^3", "m", [6, 12, 24, 36], lambda m: grammar_size(32, m)),
    ("chain x grammar", "h^3 |B|", "h", HIDDEN, lambda h: product(32, h)),
    ("chain x grammar", "h^3 |B|", "n", SHORT, lambda n: product(n, 8)),
]

if __name__ == "__main__":
    figure, axes = plt.subplots(3, 3, figsize=(10, 8), layout="constrained")
    for axis, (title, formula, name, values, sizes) in zip(axes.flat, PANELS, strict=True):
        measured, bound = np.array([sizes(value) for value in values], float).T
        slope, bound_slope = np.polyfit(np.log(values), np.log([measured, bound]).T, 1)[0]
        print(
            f"{title:28} in {name}: exponent {slope:.2f} (bound {bound_slope:.2f}), "
            f"at most {(measured / bound).max():.2f} x {formula}"
        )
        axis.loglog(values, measured, "o-", label=f"measured, slope {slope:.2f}")
        axis.loglog(values, bound, "k--", label=formula)
        axis.set(title=title, xlabel=name, ylabel="latents" if name == "d" else "size")
        axis.set_xticks(values, map(str, values))
        axis.set_xticks([], minor=True)
        axis.legend()
    figure.savefig(measure.FIGURES / "bounds.png", dpi=80)
