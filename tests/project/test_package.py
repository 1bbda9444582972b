"""Build the package with no network, use it outside the checkout, and take its stack away."""

import ast
import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
import venv
import zipfile
from importlib import metadata

import numpy as np
import pytest
from support import launch

import fracdolfinx as fd

PACKAGE = launch.ROOT / "fracdolfinx"
PROJECT = tomllib.loads((launch.ROOT / "pyproject.toml").read_text("utf-8"))["project"]
STACK = ["dolfinx", "basix", "ufl", "mpi4py", "petsc4py", "slepc4py", "gmsh"]

# A sine on a line only fades, by the factor E_γ(−π² t^γ).
SINE = """
[mesh]
shape = "interval"
size = 1
cells = 32
degree = 2

[equation]
order = 0.5
diffusion = 1

[initial]
value = "sin(pi * x)"

[[boundary]]
on = "all"
value = 0

[output]
times = [0.1, 1]
probes = { middle = 0.5 }
"""


def call(*command, cwd):
    """Run a command that cannot see the checkout through PYTHONPATH."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    result = subprocess.run(
        command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=300, check=False
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """A wheel that is built from an sdist, so that a file missing from either is noticed."""
    source = tmp_path_factory.mktemp("source")
    shutil.copytree(PACKAGE, source / PACKAGE.name)
    for file in launch.ROOT.iterdir():
        if file.is_file():
            shutil.copy(file, source)
    build_sdist = "from setuptools import build_meta; build_meta.build_sdist('.')"
    call(sys.executable, "-c", build_sdist, cwd=source)
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir"]
    call(sys.executable, "-m", "pip", "wheel", *offline, *source.glob("*.tar.gz"), cwd=source)
    return next(source.glob("*.whl"))


@pytest.fixture(scope="module")
def command(wheel, tmp_path_factory):
    """The wheel's command, in a virtual environment on top of this one."""
    prefix = tmp_path_factory.mktemp("installed")
    venv.create(prefix, symlinks=True)
    (site,) = prefix.glob("lib/python*/site-packages")
    libraries = [path for path in sys.path if path.endswith("-packages")]
    (site / "stack.pth").write_text("\n".join(libraries))
    python = prefix / "bin" / "python"
    offline = ["--no-index", "--no-deps", "--ignore-installed", "--no-compile"]
    call(python, "-m", "pip", "install", *offline, wheel, cwd=prefix)
    home = call(python, "-c", "import fracdolfinx; print(fracdolfinx.__file__)", cwd=prefix)
    assert home.startswith(str(site))
    return prefix / "bin" / "fracdolfinx"


def test_the_wheel_holds_the_whole_package_and_nothing_else(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = set(archive.namelist())
    files = [p for p in PACKAGE.rglob("*") if p.is_file() and "__pycache__" not in p.parts]
    expected = {path.relative_to(launch.ROOT).as_posix() for path in files}
    assert {name for name in names if ".dist-info/" not in name} == expected
    assert "fracdolfinx/py.typed" in names
    assert f"fracdolfinx-{fd.__version__}.dist-info/licenses/LICENSE" in names


@pytest.mark.slow
def test_the_installed_command_starts_a_case_and_fits_it(command, tmp_path):
    call(command, "new", "fit.toml", cwd=tmp_path)
    case = tmp_path / "fit.toml"
    case.write_text(case.read_text("utf-8").replace("[fit]\n", "[fit]\nstarts = 1\n"), "utf-8")
    call(command, "fit", "fit.toml", "--out", "out", cwd=tmp_path)
    found = json.loads((tmp_path / "out" / "fit.json").read_text("utf-8"))["parameters"]
    for name, truth in {"v": 1, "D": 0.04, "gamma": 0.85}.items():
        assert found[name]["value"] == pytest.approx(truth, rel=0.1)


def test_the_installed_command_runs_a_case(command, tmp_path):
    from scipy.special import erfcx

    (tmp_path / "sine.toml").write_text(SINE)
    call(command, "run", "sine.toml", "--out", "out", cwd=tmp_path)
    t, middle = np.loadtxt(tmp_path / "out" / "probes.csv", delimiter=",", skiprows=1).T
    assert middle == pytest.approx(erfcx(np.pi**2 * np.sqrt(t)), rel=1e-5)


def test_the_container_leaves_out_no_folder_of_the_package():
    lines = (launch.ROOT / ".dockerignore").read_text().splitlines()
    left_out = [x for x in lines[lines.index("*") + 1 :] if not x.startswith("!")]
    folders = {path.parent for path in PACKAGE.rglob("*.py")}
    assert not [x for x in folders for name in left_out if x.match(name)]


def test_the_declared_dependencies_are_the_imported_ones():
    imported = set()
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.partition(".")[0])
    declared = dict(line.split(">=") for line in PROJECT["dependencies"])
    others = imported - sys.stdlib_module_names - {"fracdolfinx", "dolfinx_mpc", *STACK}
    extras = {line.split(">=")[0] for x in PROJECT["optional-dependencies"].values() for line in x}
    renamed = {"python-dateutil": "dateutil", "pillow": "PIL"}
    modules = {renamed.get(name, name.replace("-", "_")) for name in declared}
    assert others - extras - {"pydantic_core"} == modules
    for name, oldest in declared.items():
        assert release(metadata.version(name)) >= release(oldest), name


def release(version):
    return [int(number) for number in re.findall(r"\d+", version)]


def test_the_version_is_the_same_everywhere():
    assert PROJECT["version"] == fd.__version__
    assert f"\nversion: {fd.__version__}\n" in (launch.ROOT / "CITATION.cff").read_text("utf-8")


def without(modules, code):
    """Run code in a Python where some modules cannot be found."""
    hide = f"import sys; sys.modules.update(dict.fromkeys({modules}))"
    return launch.python("-c", f"{hide}\nimport fracdolfinx as fd\n{code}")


def test_what_needs_no_fenicsx_works_without_it():
    result = without(
        STACK,
        "fd.memory.Caputo(0.5), fd.signals.Pulse(0, 1), fd.read_table, fd.AccuracyWarning\n"
        "print(fd.mittag_leffler(-1.0, 1.0))\n"
        "from fracdolfinx._cli import main; main(['--help'])",
    )
    assert result.returncode == 0, result.stderr
    assert float(result.stdout.split()[0]) == pytest.approx(np.exp(-1))
    assert "usage: fracdolfinx" in result.stdout


@pytest.mark.parametrize(
    ("missing", "words", "advice"),
    [
        (STACK, ["new"], "fenics-dolfinx=0.11"),
        (STACK, ["run", "case.toml"], "fenics-dolfinx=0.11"),
        (["slepc4py"], ["fit", "case.toml"], "conda-forge slepc4py"),
    ],
)
def test_a_command_says_what_to_install(missing, words, advice):
    result = without(missing, f"from fracdolfinx._cli import main; sys.exit(main({words}))")
    assert result.returncode == 1
    assert result.stderr.startswith("error: fracdolfinx needs")
    assert advice in result.stderr


def test_only_its_own_meshes_need_gmsh(monkeypatch):
    monkeypatch.setitem(sys.modules, "gmsh", None)
    assert fd.meshes.interval(1, 4).mesh.topology.dim == 1
    with pytest.raises(ImportError, match="python-gmsh"):
        fd.meshes.read(launch.ROOT / "meshes" / "square.geo")


@pytest.mark.parametrize(
    ("name", "value", "advice"),
    [
        ("petsc4py.PETSc.ScalarType", np.complex128, r"(?s)is complex128.*petsc=\*=real"),
        ("petsc4py.PETSc.ScalarType", np.float32, "double-precision"),
        ("dolfinx.__version__", "0.9.0", "0.11 or later, but found 0.9.0"),
    ],
)
def test_an_unsuitable_build_is_refused(name, value, advice, monkeypatch):
    assert fd.FractionalProblem
    monkeypatch.delattr(fd, "FractionalProblem")
    monkeypatch.setattr(name, value)
    with pytest.raises(ImportError, match=advice):
        _ = fd.FractionalProblem
