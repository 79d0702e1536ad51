"""Depth and size of the published PSDDs, before and after depth reduction.

JAXPC_DATA=... python experiments/psdds.py
"""

import matplotlib.pyplot as plt
import measure
import numpy as np

import jaxpc as pc

NAMES = ["nltcs", "msnbc", "insurance", "plants", "jester", "tretail", "ad"]

if __name__ == "__main__":
    before = [pc.read_psdd(measure.data_folder() / "psdd" / f"{name}.psdd") for name in NAMES]
    after = [pc.reduce_depth(circuit) for circuit in before]
    for name, old, new in zip(NAMES, before, after, strict=True):
        print(f"{name}: depth {old.depth} -> {new.depth}, size {old.size:,} -> {new.size:,}")
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.2), layout="constrained")
    for axis, quantity in zip(axes, ("depth", "size"), strict=True):
        for shift, label, circuits in ((-0.2, "published", before), (0.2, "reduced", after)):
            heights = [getattr(circuit, quantity) for circuit in circuits]
            axis.bar(np.arange(len(NAMES)) + shift, heights, 0.4, label=label)
        axis.set_xticks(range(len(NAMES)), NAMES, rotation=30)
        axis.set(ylabel=quantity, yscale="log" if quantity == "size" else "linear")
    axes[0].legend()
    figure.savefig(measure.FIGURES / "psdds.png", dpi=90)
