"""The command line.

``arguments`` lists the commands. Each is the module of its name, whose ``main(arguments, console)``
does the work and may return an exit status. Only the chosen one is imported.
"""

from __future__ import annotations

import gc
import sys
from collections.abc import Sequence

from fracdolfinx import _stack
from fracdolfinx._cli.arguments import parser


def program() -> int:
    """The whole process. Collecting garbage as it starts and ends would be a fifth of a small run.

    ``supervise`` lets the collector go on, once the command is imported.
    """
    gc.disable()
    status = main()
    gc.freeze()
    return status


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status."""
    arguments = parser().parse_args(argv)
    require = _stack.require_mpi if arguments.command == "new" else _stack.require_solver
    try:
        require()
    except ImportError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    from fracdolfinx._cli.console import supervise

    return supervise(arguments)
