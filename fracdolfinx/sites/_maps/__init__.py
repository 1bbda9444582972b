"""Results on a map: figures, animations, and files for a GIS."""
