"""Functions of time alone: kernels, memories, signals and the reduced model."""
