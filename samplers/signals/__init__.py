"""Several measurements at each node, which share one partition.

A learned matrix *unmixes* the d signals into d independent *sources*. Each source has its own
spread between regions, and its own correlation of the noise along the graph.
"""

from samplers.signals.kernel import SignalKernel
from samplers.signals.state import Guess, SignalPrior, SignalProblem, Signals

__all__ = ["Guess", "SignalKernel", "SignalPrior", "SignalProblem", "Signals"]
