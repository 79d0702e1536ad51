"""Density estimation with hidden Chow-Liu trees, against their authors' released logs.

For each data set, `fit_em` with its defaults trains one tree for each number of hidden states.
Validation data picks the best, and then between it and an equal mixture of trees of that size,
trained from several starts. Test data is read only after every choice is made.

    JAXPC_DATA=... python experiments/density.py [nltcs jester baudio dna]
"""

import argparse
import os
import time
from pathlib import Path

import jax
import numpy as np

import jaxpc as pc

# Test log-likelihoods of a mixture of four trees with 12 states (Liu and Van den Broeck, 2021).
PUBLISHED = {"nltcs": -6.00, "jester": -52.46, "baudio": -39.77, "dna": -79.06}
TOLERANCE = 0.005
BLOCK = 256


def read(name, split):
    path = Path(os.environ["JAXPC_DATA"]) / "density" / f"{name}.{split}.data"
    return np.loadtxt(path, delimiter=",", dtype=np.int8)


def score(circuit, x):
    """The mean log probability, in blocks of one shape so that each circuit compiles once."""
    blocks = np.resize(x, (-(-len(x) // BLOCK), BLOCK, x.shape[1]))
    return np.concatenate([pc.log_prob(circuit, block) for block in blocks])[: len(x)].mean(
        0, float
    )


def choose(name, sizes, starts):
    """A description of the best model on validation data, the model, and its score there."""
    train, validation = read(name, "train"), read(name, "valid")

    def fit(hidden, seed):
        start_key, fit_key = jax.random.split(jax.random.key(seed))
        start = pc.hclt(start_key, train, hidden=hidden)
        tree, history = pc.fit_em(start, train, key=fit_key, validation=validation)
        best = history.validation.max()
        print(f"{name}: {hidden} states, seed {seed}: {best:.3f} at epoch {history.best_epoch}")
        return tree, best

    trees = {hidden: fit(hidden, 0) for hidden in sizes}
    hidden = max(trees, key=lambda each: trees[each][1])
    candidates = [(f"1 x {hidden}", *trees[hidden])]
    if starts > 1:
        mixture = pc.mixture([trees[hidden][0], *(fit(hidden, i)[0] for i in range(1, starts))])
        candidates.append((f"{starts} x {hidden}", mixture, score(mixture, validation)))
    return max(candidates, key=lambda candidate: candidate[2])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=list(PUBLISHED))
    parser.add_argument("--hidden", type=int, nargs="+", default=[12, 32])
    parser.add_argument("--starts", type=int, default=4)
    arguments = parser.parse_args()
    rows, failed = [], []
    for name in arguments.names:
        began = time.process_time()
        description, model, validation = choose(name, arguments.hidden, arguments.starts)
        test = read(name, "test")
        found, reduced = score(model, test), score(pc.reduce_depth(model), test)
        rows.append(
            f"| {name} | {description} | {validation:.3f} | {found:.3f} | {reduced:.3f} "
            f"| {PUBLISHED[name]:.2f} | {time.process_time() - began:.0f} |"
        )
        print(rows[-1], flush=True)
        if not (found >= PUBLISHED[name] * (1 + TOLERANCE) and abs(found - reduced) < 1e-3):
            failed.append(name)
    print("\n| data | trees x states | validation | test | depth-reduced | published | CPU s |")
    print("| --- " * 7 + "|", *rows, sep="\n")
    if failed:
        raise SystemExit(f"Missed the target or changed under reduce_depth: {', '.join(failed)}")


if __name__ == "__main__":
    main()
