"""Regions along a chain: levels and lines, in noise with memory, outliers and a background."""

from samplers.series.kernel import SeriesKernel
from samplers.series.state import Prior, Problem, Signal, capacity_for, padded_size

__all__ = ["Prior", "Problem", "SeriesKernel", "Signal", "capacity_for", "padded_size"]
