"""Shrinkage priors: laws for the precisions of Gaussian factors, with their Gibbs updates."""

from samplers.scales.base import ScalePrior, Scales
from samplers.scales.dirichlet_laplace import DirichletLaplace
from samplers.scales.double_pareto import DoublePareto
from samplers.scales.horseshoe import Horseshoe
from samplers.scales.laplace import Laplace
from samplers.scales.neg import NEG

PRIORS: dict[str, type[ScalePrior]] = {
    prior.name: prior for prior in (Laplace, NEG, Horseshoe, DirichletLaplace, DoublePareto)
}


def scale_prior(prior: str | ScalePrior) -> ScalePrior:
    """Return the named prior with its default hyperparameters; a prior passes through."""
    if isinstance(prior, ScalePrior):
        return prior
    if not isinstance(prior, str) or prior not in PRIORS:
        raise ValueError(f"Unknown prior {prior!r}. Choose one of {', '.join(PRIORS)}.")
    return PRIORS[prior]()


__all__ = [
    "NEG",
    "PRIORS",
    "DirichletLaplace",
    "DoublePareto",
    "Horseshoe",
    "Laplace",
    "ScalePrior",
    "Scales",
    "scale_prior",
]
