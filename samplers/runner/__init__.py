"""The one chain runner: chains, chunks, devices and checkpoints."""

from samplers.runner.chains import Chains, drive, run_batch, run_chains

__all__ = ["Chains", "drive", "run_batch", "run_chains"]
