"""Benchmarks of speed and memory. Run them with `make bench` or `python -m benchmarks`."""
