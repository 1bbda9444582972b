"""Seeded synthetic MODFLOW models that combine packages, held against their own transport."""
