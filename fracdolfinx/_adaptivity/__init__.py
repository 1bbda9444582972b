"""The mesh's error: its estimate, and the rounds that bring it within ``mesh_tol``."""
