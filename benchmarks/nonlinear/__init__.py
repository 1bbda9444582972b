"""Time steps beside other codes: python -m benchmarks.nonlinear."""
