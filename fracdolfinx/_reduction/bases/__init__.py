"""The large vectors: how each basis starts and grows, with PETSc and SLEPc."""
