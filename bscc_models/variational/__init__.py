"""Variational fits of fused values, for sizes that the samplers cannot reach."""

from bscc_models.variational.models import VariationalFit, fit_svi

__all__ = ["VariationalFit", "fit_svi"]
