"""Shapes, rasters and points from a GIS, and the reference systems that put them on a mesh."""
