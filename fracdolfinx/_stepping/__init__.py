"""The engine that takes time steps: Radau collocation, with exponentials for the past."""
