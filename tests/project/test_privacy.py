"""No module of the package reaches for another's private names."""

import ast

import pytest
from support import launch

# Public in all but spelling: those of named tuples, and DOLFINx's handle on its C++ objects.
OTHERS = {"_replace", "_asdict", "_make", "_fields", "_cpp_object"}
PACKAGE = launch.ROOT / "fracdolfinx"


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in OTHERS


def reaches(path):
    nodes = list(ast.walk(ast.parse(path.read_text())))
    own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    for node in nodes:
        if isinstance(node, ast.Attribute | ast.Name) and isinstance(node.ctx, ast.Store):
            is_on_another = isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self"
            own |= set() if is_on_another else {getattr(node, "attr", None) or node.id}
    for node in nodes:
        if isinstance(node, ast.Attribute) and is_private(node.attr):
            if node.attr not in own and ast.unparse(node.value) != "self":
                yield ast.unparse(node)
        elif isinstance(node, ast.ImportFrom):
            is_package = (launch.ROOT / node.module.replace(".", "/")).is_dir()
            yield from (x.name for x in node.names if is_private(x.name) and not is_package)


def test_the_package_keeps_to_itself():
    found = {str(p.relative_to(PACKAGE)): list(reaches(p)) for p in PACKAGE.rglob("*.py")}
    assert not {path: names for path, names in found.items() if names}


@pytest.mark.parametrize("line", ["solution._model", "from fracdolfinx.memory import _each"])
def test_a_reach_is_found(line, tmp_path):
    (tmp_path / "module.py").write_text(line)
    assert len(list(reaches(tmp_path / "module.py"))) == 1
