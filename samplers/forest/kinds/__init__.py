"""Kinds of region: what a region holds, in the form that the collapsed moves need."""

from samplers.forest.kinds.base import Kind
from samplers.forest.kinds.level import Level
from samplers.forest.kinds.line import Line
from samplers.forest.kinds.rate import Rate
from samplers.forest.kinds.vector import Vector

__all__ = ["Kind", "Level", "Line", "Rate", "Vector"]
