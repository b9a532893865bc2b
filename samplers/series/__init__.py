"""Regions along a chain: levels and lines, in noise with memory, outliers and a background."""

from samplers.padding import padded_size
from samplers.series.kernel import SeriesKernel
from samplers.series.state import Prior, Problem, Signal, capacity_for

__all__ = ["Prior", "Problem", "SeriesKernel", "Signal", "capacity_for", "padded_size"]
