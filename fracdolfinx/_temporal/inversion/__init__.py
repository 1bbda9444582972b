"""From a Laplace transform to values in time."""
