"""Simulators, metrics and the batch runner."""
