"""The benchmarks of speed and scale, which ``python -m benchmarks`` runs."""
