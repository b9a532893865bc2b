"""Simulators and metrics."""
