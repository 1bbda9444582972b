"""Tools for finite elements: cells, points, quadrature, compiling and assembling."""
