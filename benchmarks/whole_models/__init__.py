"""The public MODFLOW models, run whole, beside their own transport on ever finer grids."""
