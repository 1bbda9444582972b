"""The JSON Schema takes what the program takes, and refuses what an editor can know is wrong."""

import contextlib
import inspect
import io
import json
import re
import tomllib

import jsonschema
import pytest
from support import launch
from support.cases import GOOD
from support.commands import cli

import fracdolfinx as fd
from fracdolfinx._case.schema.tables import TableOptions
from fracdolfinx._cli.arguments import EXAMPLES


@pytest.fixture(scope="module")
def validator():
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert cli("schema") == 0
    schema = json.loads(printed.getvalue())
    jsonschema.Draft202012Validator.check_schema(schema)
    return jsonschema.Draft202012Validator(schema)


def test_the_examples_and_the_manual_fit_the_schema(validator):
    def as_json(text):
        """Editors hand a TOML date to the schema as text."""
        return json.loads(json.dumps(tomllib.loads(text), default=str))

    for path in EXAMPLES.values():
        validator.validate(as_json(path.read_text("utf-8")))
    for page in (launch.ROOT / "docs").rglob("*.md"):
        for block in re.findall(r"```toml\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
            validator.validate(tomllib.loads(GOOD) | as_json(block))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("diffusion", "difusion"),
        ('"interval"', '"line"'),
        ("order = 0.5", ""),
        ("order = 0.5", 'memory = { kind = "tempered", order = 1 }'),
        ("value = 0", "value = 0\nflux = 1"),
        ("value = 0", "value = 0\nsignal = { puls = [0, 1] }"),
        ("times = [1]", 'plots = "no"'),
    ],
)
def test_mistakes_do_not_fit(validator, old, new):
    assert not validator.is_valid(tomllib.loads(GOOD.replace(old, new)))


def test_every_keyword_of_read_table_is_a_key():
    parameters = inspect.signature(fd.read_table).parameters.values()
    assert TableOptions.key_names() == [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
