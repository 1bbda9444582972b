"""A mesh as plain arrays on one rank, and the repairs and checks that DOLFINx needs of it."""
