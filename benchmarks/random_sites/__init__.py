"""Synthetic sites under default settings, each against a much finer solution."""
