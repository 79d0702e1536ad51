"""Improves on the greedy labelling by telling it where its choices did harm.

Greedy picks a node's separator without regard to the layers below, which inherit it. So run it
again and again, with a higher price on the latents of the last run's largest layer and a lower one
on those of the cheapest separator that this layer could have had.
"""

import contextlib

from jaxpc.errors import TooLargeError
from jaxpc.structure.greedy import priced_labelling
from jaxpc.structure.labelling import Labelling, best_labelling, exact_layer_sizes
from jaxpc.structure.latent_tree import LatentTree
from jaxpc.structure.separator import cheapest_layer, log_prices

_STEP = 1.3


def repriced_labelling(tree: LatentTree, start: Labelling, rounds: int) -> Labelling:
    """The best of `start` and this many greedy runs. The first prices latents by true size."""
    # The small constant keeps latents of one state out of labels that do not need them.
    target, best, prices = start.vtree, start, log_prices(tree) + 1e-6
    with contextlib.suppress(TooLargeError):
        for _ in range(rounds):
            labelling = priced_labelling(tree, target, prices.tolist())
            best = best_labelling(tree, [best, labelling])
            sizes = exact_layer_sizes(tree, labelling)
            largest = sizes.index(max(sizes))
            prices[list(labelling.layers[largest])] *= _STEP
            prices[cheapest_layer(tree, target, largest)] /= _STEP
    return best
