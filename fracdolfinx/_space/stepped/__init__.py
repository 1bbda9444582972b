"""A problem as time steps need it."""
