"""From loads, initial values and Dirichlet conditions to vectors with signals."""
