"""Benchmarks of speed and memory. Run them with `make bench` or `python -m benchmarks`."""

import fracdolfinx  # noqa: F401  (before MPI starts, so that ranks can share cores)
