"""Speed and scale: every target, beside a baseline from the same run. It needs an idle machine."""

import argparse
import os
import platform

import jax

from benchmarks.common import show
from benchmarks.speed import against_nuts, cores, large, padding, profiles, startup, sweeps

PARTS = {
    "map": large.clustering_map,
    "tall": lambda: large.clustering_gibbs(10_000, 20),
    "wide": lambda: large.clustering_gibbs(100, 20_000),
    "sweep": sweeps.dense_clustering,
    "nuts": against_nuts.every_kernel,
    "growth": sweeps.tloho_growth,
    "image": large.denoising,
    "rows": large.network_glm,
    "cores": cores.four_chains,
    "padding": padding.costs_and_savings,
    "startup": startup.command_line,
    "profiles": profiles.every_kernel,
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"by default all: {', '.join(PARTS)}")
    parts = parser.parse_args().parts or list(PARTS)
    if unknown := [part for part in parts if part not in PARTS]:
        parser.error(f"unknown part {unknown[0]!r}; choose from {', '.join(PARTS)}")
    print(f"Python {platform.python_version()}, JAX {jax.__version__}, {os.cpu_count()} cores")
    figures = []
    for part in parts:
        figures += PARTS[part]()
    if figures:
        show([figure.row() for figure in figures], "Targets")


if __name__ == "__main__":
    main()
