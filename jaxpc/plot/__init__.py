"""Pictures of vtrees, latent trees, small circuits and plans. They need `jaxpc[plot]`.

Each function draws on the matplotlib axes that it is given, or on a new figure of a fitting size,
and returns the axes. matplotlib is imported only then.
"""

from jaxpc.plot.circuits import circuit
from jaxpc.plot.plans import plan
from jaxpc.plot.trees import latent_tree, vtree

__all__ = ["circuit", "latent_tree", "plan", "vtree"]
