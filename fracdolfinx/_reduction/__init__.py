"""From the large pencil (K, C) to a small basis, with PETSc and SLEPc."""
