"""``python -m fracdolfinx``."""

import sys

from fracdolfinx._cli import main

if __name__ == "__main__":
    sys.exit(main())
