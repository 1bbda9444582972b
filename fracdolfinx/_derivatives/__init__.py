"""Derivatives of a solution's readings, by the Constants and Functions of its problem."""
