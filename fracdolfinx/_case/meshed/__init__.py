"""A case's mesh, and its formulas as forms on that mesh."""
