"""Fixtures that all tests share."""

from pathlib import Path

import jax
import pytest

PUBLIC_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"

jax.config.update("jax_num_cpu_devices", 2)  # for chain_method="parallel"


@pytest.fixture
def x64():
    """Run the test in float64, as a direct user of the kernels does."""
    with jax.enable_x64(True):
        yield


@pytest.fixture
def public_data():
    """The folder of public data sets that may lie beside the checkout."""
    if not PUBLIC_DATA.is_dir():
        pytest.skip("the public data sets are not in ../shared/data")
    return PUBLIC_DATA
