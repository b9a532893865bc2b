"""Our moves on the priors that a user puts in a model of their own, and NUTS on the rest."""

from samplers.blocks.kernel import GibbsWithinNUTS

__all__ = ["GibbsWithinNUTS"]
