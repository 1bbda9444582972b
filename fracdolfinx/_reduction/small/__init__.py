"""The reduced model: small matrices, their responses in time, and their history."""
