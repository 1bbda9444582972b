"""``python -m fracdolfinx``."""

import sys

from fracdolfinx._cli import program

if __name__ == "__main__":
    sys.exit(program())
