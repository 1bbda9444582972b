"""A case file's tables as formulas, checked as far as they can be without a mesh.

What is read from a table is named after it too: a ``WellTable`` gives a ``StatedWell``.
"""
