"""The ``bscc`` command. Its modules import NumPy, pandas and JAX only inside functions."""

from bscc_models.cli.app import main, run

__all__ = ["main", "run"]
