"""A mistake gets one message, with the file, the key and the fix."""

import json
import random
import re
import tomllib

import pytest
from support.cases import GOOD, load, solved, write

from fracdolfinx import _case
from fracdolfinx._case import CaseError

D, ON, FIXED, TIMES = 'diffusion = "D"', 'on = "left"', "value = 0", "times = [1]"
SHAPE = 'shape = "interval"\nsize = 1\ncells = 40'
EXCHANGE = 'memory = { kind = "first_order_exchange", ratios = [1], rates = [1] }'

WITHOUT_MESH = [
    ("diffusion", "difusion", "equation.difusion: .*did you mean 'diffusion'"),
    ("[output]", "[outptu]", "outptu: .*did you mean 'output'"),
    ("[mesh]", "version = 2\n[mesh]", "version: this release reads version = 1"),
    ("cells = 40", "", "mesh.cells: this key is required"),
    ("cells = 40", "cells = 1e12", "mesh.cells: .*limit of"),
    ("cells = 40", "cells = 2.5", "mesh.cells: must be a whole number"),
    (SHAPE, 'shape = "box"\nsize = [1, 1, 1]\ncells = [1e4, 1e4, 1e4]', "mesh.cells: .*the limit"),
    (SHAPE, 'file = "none.msh"', "mesh.file: .*none.msh does not exist"),
    ("size = 1", 'size = 1\nfile = "a.msh"', "mesh: shape and file conflict"),
    ("size = 1", "size = -1", "mesh.size: lengths must be positive"),
    ("degree = 2", "degree = 99", "mesh.degree: .*limit of 8"),
    ('"interval"', '"rectangel"', "mesh.shape: .*did you mean 'rectangle'"),
    ('"interval"', '"box"\nsemi_infinite = true', "mesh.semi_infinite: it does not go with box"),
    ("D = 1", 'D = "9**9**9**9"', "parameters.D: "),
    ("D = 1", 'D = "a"\na = "2 * D"', "parameters.*defined by itself"),
    ("D = 1", "D = 1\nx = 2", "parameters.x: rename it"),
    ("D = 1", "D = nan", "parameters.D: the number must be finite"),
    ("D = 1", "D = true", "parameters.D: expected a number"),
    ("D = 1", "D = " + "[" * 5000 + "]" * 5000, "may nest 20 deep"),
    ("D = 1", "D\u00a0= 1", "line 8.*non-breaking space"),
    ("D = 1", "D = 2 * pi", "not valid TOML: .*line 8.*need straight quotes"),
    (D, 'diffusion = "d"', "equation.diffusion: unknown name 'd'.*did you mean 'D'"),
    (D, 'diffusion = 1\ndecay = "t"', "equation.decay: t is known only in a signal"),
    (D, 'diffusion = "1 + y"', "equation.diffusion: y is unknown here"),
    (D, "diffusion = \"__import__('os')\"", "equation.diffusion: "),
    (D, "velocity = [1, 0]", r"equation.velocity: expected one value, not \[1, 0\]"),
    (D, "dispersivity = 1", "equation: dispersivity needs a velocity"),
    (D, "decay = -1", "equation.decay: .*use a positive reaction"),
    (D, "capacity = { stages = {} }", "equation.capacity: this cannot change in stages"),
    (D, "reaction = { stages = { starts = [1], values = [1] } }", "reaction: .*must rise from 0"),
    ("order = 0.5", "order = 2.5", r"equation.order: order must lie in \(0, 2"),
    ("order = 0.5", "", "equation: one of the keys order, memory is needed"),
    ("order = 0.5", 'memory = { kind = "tempered", order = 1 }', "memory.rate: .*required"),
    ("order = 0.5", 'memory = { kind = "symbol", g = "abs(s)" }', "memory.g: 'abs' cannot"),
    ("value = 1", "value = 1\nmass = 1", "initial: value and mass conflict"),
    (FIXED, "value = 0\nflux = 1", r"boundary\[1\]: value and flux conflict"),
    (FIXED, "inflow = 1", "equation: an inflow boundary needs a velocity"),
    (FIXED, "value = 0\nsignal = { puls = [0, 1] }", "did you mean 'pulse'"),
    (FIXED, "value = 0\nsignal = { pulse = [2, 1] }", "signal.pulse: a pulse must end"),
    (FIXED, 'value = 0\nsignal = { table = "none.csv" }', "signal.table: .*none.csv"),
    (TIMES, "times = [-1]", "output.times: a time is negative"),
    (TIMES, "times = []", "output.times: the list is empty"),
    (TIMES, "times = { from = 1, to = 2, count = 1e12 }", "times.count: .*limit of 1,000,000"),
    (TIMES, 'times = { from = 0, to = 2, count = 3, spacing = "log" }', "times.from: log spacing"),
    (TIMES, 'integrals = { well = "all" }', "integrals.well: another column is already called"),
    ("well =", "t =", "probes.t: another column is already called 't'"),
    ("= 0.5 }", '= { at = 1, quantity = "immobile" } }', "well.quantity: .*no immobile water"),
    ("= 0.5 }", '= { at = 1, quantity = "flux_averaged" } }', "probes.well: .*needs a velocity"),
    ("= 0.5 }", '= { well = "P" } }', "probes.well: there is no well 'P'"),
    (D, "recharge_concentration = 1", "equation: recharge_concentration needs a velocity"),
    ("[output]", '[[species]]\nname = "A"\n' * 2 + "[output]", "species: .*a name of its own"),
    ("[output]", "[solver]\ntol = 0\n[output]", "solver.tol: it is a relative error"),
]
ON_THE_MESH = [
    (D, "diffusion = 0", "equation.diffusion: it must be positive, but is 0"),
    (D, 'diffusion = "0.9 - x"', "equation.diffusion: it must be positive, but is -.* at x = "),
    (D, "diffusion = 1e200", r"equation.diffusion: it reaches 1e\+200, so .* overflows"),
    (D, 'velocity = "1e200 * x"', "equation.velocity: .*overflows"),
    (D, "capacity = -1", "equation.capacity: it must be positive, but is -1"),
    (D, 'source = "sqrt(0.9 - x)"', r"equation.source: .*undefined \(NaN\) at x = 0.9"),
    ("value = 1", 'value = "log(x)"', "initial.value: .*infinite at x = 0"),
    ("value = 1", "at = 2", "initial.at: the point .* is outside the mesh"),
    (FIXED, 'value = "1 / x"', r"boundary\[1\].value: .*infinite at x = 0"),
    (ON, 'on = "inlet"', r"boundary\[1\].on: .*no group 'inlet'.*'xmin', 'xmax'"),
    (ON, 'where = "x > 2"', r"boundary\[1\].where: a boundary selects nothing"),
    (
        FIXED,
        'value = 0\n[[boundary]]\non = "all"\nflux = 1',
        "boundary 2 .*conflicts with boundary 1",
    ),
    ("well = 0.5", "well = 1.5", "output.probes.well: the point .* is outside the mesh"),
    ("order = 0.5", EXCHANGE, 'equation: .*give immobile="empty"'),
    (
        "[output]",
        '[solver]\nmethod = "krylov"\npetsc_options = { pc_type = "nil" }\n[output]',
        "solver.petsc_options: ",
    ),
]


def check(comm, folder, old, new, message):
    assert old in GOOD
    with pytest.raises(CaseError, match=f"^{re.escape(str(folder))}/case.toml: .*{message}"):
        solved(load(comm, folder, GOOD.replace(old, new, 1)), [1])


@pytest.mark.parametrize(("old", "new", "message"), WITHOUT_MESH, ids=[m[2] for m in WITHOUT_MESH])
def test_mistakes(comm, folder, old, new, message):
    check(comm, folder, old, new, message)


@pytest.mark.parallel
@pytest.mark.parametrize(("old", "new", "message"), ON_THE_MESH, ids=[m[2] for m in ON_THE_MESH])
def test_mistakes_on_the_mesh(comm, folder, old, new, message):
    check(comm, folder, old, new, message)


@pytest.mark.parallel
def test_files_that_are_not_whole(comm, folder):
    with pytest.raises(CaseError, match="no such case file"):
        _case.load(folder / "none.toml", comm)
    write(comm, folder / "cut.msh", "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n1 0 0 0\n")
    check(comm, folder, SHAPE, 'file = "cut.msh"', "mesh.file: Cannot read the mesh")


def spelled(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {spelled(part)}" for key, part in value.items()) + "}"
    return f"[{', '.join(map(spelled, value))}]" if isinstance(value, list) else json.dumps(value)


def places(value):
    for key, part in value.items() if isinstance(value, dict) else enumerate(value):
        yield value, key
        if isinstance(part, dict | list):
            yield from places(part)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_any_wrong_value_is_a_case_error(comm, folder):
    text = GOOD.replace(FIXED, "value = 0\nsignal = { table = { times = [0], values = [1] } }")
    text += 'integrals = { m = "all" }\nfluxes = { q = "left" }\nfields = true\n'
    text += '[[injection]]\nat = 0.5\nrate = 1\n[solver]\nmethod = "auto"\npetsc_options = {}'
    junk = [True, -1, "", "left", [], [[]], [1, 2], {}, {"a": 1}, [{}], {"regions": 1}, {"file": 1}]
    rng, refused = random.Random(5), 0
    for _ in range(150):
        document = tomllib.loads(text)
        owner, key = rng.choice(list(places(document)))
        owner[key] = rng.choice(junk)
        try:
            load(comm, folder, "\n".join(f"{k} = {spelled(v)}" for k, v in document.items()))
        except CaseError as error:
            refused += bool(error.key)
    assert refused > 110
