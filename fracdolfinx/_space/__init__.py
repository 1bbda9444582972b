"""From DOLFINx objects to matrices, vectors and rows of point values."""
