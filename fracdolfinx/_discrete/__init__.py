"""What all engines share: a problem as matrices, and the trajectory that they make of it."""
