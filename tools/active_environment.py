"""Decide whether the running Python can serve this checkout, without installing into it.

If it can, print a folder that holds the package's commands. If not, exit with status 1.
The one argument lists further modules to require, separated by commas.
"""

import os
import shlex
import shutil
import sys
import zlib
from importlib import metadata, util
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
DOLFINX_SERIES = "0.11."
STACK = ["petsc4py", "slepc4py", "gmsh", "scipy", "matplotlib", "h5py", "rich", "python_calamine"]
STACK += ["charset_normalizer", "pydantic", "tomlkit"]


def missing(modules: list) -> list:
    """Name what the environment lacks."""
    lacking = [module for module in modules if not util.find_spec(module)]
    versions = [found.version for found in metadata.distributions(name="fenics-dolfinx")]
    if not versions or not versions[0].startswith(DOLFINX_SERIES):
        lacking.append(f"DOLFINx {DOLFINX_SERIES}x")
    if not shutil.which("mpiexec"):
        lacking.append("mpiexec")
    return lacking


def write_commands() -> Path:
    """Write the console scripts that installing the package would provide."""
    import tomllib  # Not at the top: an older Python must get as far as being turned down.

    folder = ROOT / "build" / "setup" / f"bin-{zlib.crc32(os.fsencode(sys.executable)):08x}"
    folder.mkdir(parents=True, exist_ok=True)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    for name, entry in project.get("scripts", {}).items():
        module, function = entry.split(":")
        code = f"import sys, {module}; sys.argv[0] = {name!r}; sys.exit({module}.{function}())"
        # Another process may be running the script, so replace it in one step.
        draft = folder / f".{name}.{os.getpid()}"
        draft.write_text(f'#!/bin/sh\nexec {shlex.join([sys.executable, "-P", "-c", code])} "$@"\n')
        draft.chmod(0o755)
        draft.replace(folder / name)
    return folder


def main(needs: str) -> int:
    # The checkout's own environment is left to tools/run, which keeps it up to date.
    own = Path(sys.prefix).resolve() == (ROOT / ".env").resolve()
    if own or sys.version_info < (3, 11) or not util.find_spec("dolfinx"):
        return 1
    lacking = missing([*STACK, *filter(None, needs.split(","))])
    if lacking:
        print(f"fracdolfinx: {sys.prefix} lacks {', '.join(lacking)}; using .env", file=sys.stderr)
        return 1
    print(write_commands())
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
