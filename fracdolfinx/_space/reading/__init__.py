"""Probes and functionals, as rows over a solution's unknowns."""
