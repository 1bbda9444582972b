"""The engine that reduces a problem to a few vectors, and inverts the small solution."""
