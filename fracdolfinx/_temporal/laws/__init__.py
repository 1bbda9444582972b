"""How a term stores mass: its memory, its decay and its place in a chain."""
