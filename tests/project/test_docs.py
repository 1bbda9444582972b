"""Every code block of the manual runs, and the manual builds."""

import re
import runpy
import shlex
import tomllib

import pytest
from support import launch

from fracdolfinx._case.schema import CaseFile, json_schema
from fracdolfinx._cli import main

PAGES = [launch.ROOT / "README.md", *sorted((launch.ROOT / "docs").rglob("*.md"))]


def blocks(page):
    """Python, TOML, and shell lines that call this program. Other shell lines set up machines."""
    for language, text in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.M | re.S):
        if language in ("python", "toml"):
            yield language, text
        elif language in ("sh", "bash"):
            yield from (
                ("sh", line) for line in text.splitlines() if line.startswith("fracdolfinx ")
            )


@pytest.mark.parametrize("page", [p for p in PAGES if any(blocks(p))], ids=lambda p: p.stem)
def test_code_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(launch.ROOT))
    names = {"__name__": "__main__"}
    for language, text in blocks(page):
        if language == "python":
            exec(compile(text, str(page), "exec"), names)
        elif language == "sh":
            assert main(shlex.split(text, comments=True)[1:]) == 0, text
        elif {"equation", "output"} <= (case := tomllib.loads(text)).keys() and case.keys() & {
            "mesh",
            "flow",
        }:
            (tmp_path / "block.toml").write_text(text)
            assert main(["run", "block.toml"]) == 0


def test_links_lead_to_files():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_site_builds_and_needs_no_network(tmp_path):
    pytest.importorskip("myst_parser")
    pytest.importorskip("latex2mathml")
    run = launch.python("-m", "sphinx", "-W", "-q", "docs", tmp_path)
    assert run.returncode == 0, run.stderr
    assert "with_memory" in (tmp_path / "reference" / "api.html").read_text()
    assert "<math" in (tmp_path / "gallery.html").read_text()
    for page in tmp_path.rglob("*.html"):
        text = page.read_text()
        assert not re.search(r'src="(https?:)?//', text), page.name
        # The converter keeps a command that it does not know, with its backslash.
        assert not re.search(r"<m[io][^>]*>(\\\w|&amp;|&<)", text), page.name


def test_the_list_of_case_keys_is_current_and_whole():
    writer = runpy.run_path(str(launch.ROOT / "docs" / "write_case_keys.py"))
    assert writer["PAGE"].read_text() == writer["page"](), "run docs/write_case_keys.py"
    tables = json_schema(CaseFile)["$defs"].values()
    keys = {key for table in tables for key in table.get("properties", ())}
    explained = writer["page"]() + writer["PAGE"].with_name("case-files.md").read_text()
    assert not {key for key in keys if not re.search(rf"`\[*{key}\]*`|{key} = ", explained)}


def test_the_gallery_has_every_demo_with_its_equation_and_picture():
    sections = (launch.ROOT / "docs" / "gallery.md").read_text().split("\n## ")[1:]
    shown = [re.search(r"demos/(\w+\.py)", text)[1] for text in sections]
    assert sorted(shown) == sorted(path.name for path in (launch.ROOT / "demos").glob("*.py"))
    assert all("$$" in text and "](pictures/" in text for text in sections)
