"""The file of a saved solution; docs/saved-solutions.md describes its format."""
