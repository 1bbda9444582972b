"""A case file's tables as formulas, checked as far as they can be without a mesh."""
