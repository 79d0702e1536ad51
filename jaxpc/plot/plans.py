"""A plan's cost, layer by layer."""

import math
from typing import TYPE_CHECKING

import numpy as np

from jaxpc.plot import canvas
from jaxpc.transforms.planning.blueprint import Plan
from jaxpc.util.budget import format_count

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BARS = 400


def plan(plan: Plan, *, ax: "Axes | None" = None) -> "Axes":
    """Draws the size of each layer on a log scale, in the order of the target's nodes.

    Any plan can be drawn: past 400 layers, a bar stands for the largest of several neighbours.

    Args:
        plan: A result of `jaxpc.plan`.
        ax: Where to draw; by default on a new figure.

    Returns:
        The axes.

    Raises:
        TypeError: If this is not a `Plan`.
    """
    if not isinstance(plan, Plan):
        raise TypeError(f"Expected a Plan, but got {type(plan).__name__}.")
    ax, sizes = canvas.axes(ax, 7, 3), plan.layer_sizes
    # Exponents on a linear axis, since the sizes of a hopeless plan overflow floats.
    exponents = np.array([math.log10(max(size, 1)) for size in sizes])
    width = math.ceil(len(sizes) / _MOST_BARS)
    starts = np.arange(0, len(sizes), width)
    heights, top = np.maximum.reduceat(exponents, starts), exponents.max()
    floor = -0.05 * max(top, 1)
    ax.bar(
        starts + (width - 1) / 2,
        heights - floor,
        width * (0.8 if len(starts) <= 100 else 1),
        bottom=floor,
        color=np.where(heights == top, "tab:orange", "tab:blue"),
    )
    ax.set_ylim(floor, max(math.ceil(top), 1) * 1.03)
    ax.locator_params(integer=True)
    ax.yaxis.set_major_formatter(lambda exponent, _: _power_of_ten(round(exponent)))
    ax.set_xlabel("layer" if width == 1 else f"layer (the largest of each {width:,})")
    ax.set_ylabel("edges" if plan.exact else "edges, at most")
    facts = [plan.method] + [f"M' = {plan.cardinality}"] * (plan.labelling is not None)
    facts += [f"largest layer {format_count(max(sizes))}", f"total {format_count(plan.size)}"]
    ax.set_title(", ".join(facts), fontsize=10)
    return ax


def _power_of_ten(exponent: int) -> str:
    return f"{10**exponent:,}" if exponent < 5 else f"1e{exponent}"
