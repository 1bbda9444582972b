"""The reduction's part of a saved file, in each version of the format."""
