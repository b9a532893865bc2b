"""Fixtures that all tests share."""

import os
from pathlib import Path

import jax
import pytest

PUBLIC_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"

jax.config.update("jax_num_cpu_devices", 2)  # for chain_method="parallel"
if jax.__version_info__ < (0, 11):  # as in the runner; most of the tests' time is compiling
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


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


def pytest_collection_modifyitems(items):
    """Start at another test for each commit, where CI may not have the time for all."""
    if (commit := os.environ.get("ROTATE_TESTS")) and items:
        first = int(commit, 16) % len(items)
        items[:] = items[first:] + items[:first]
