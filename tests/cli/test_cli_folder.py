"""Earlier results stay whole, and other people's files stay."""

import errno
import json
import os
import shutil
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from mpi4py import MPI
from support.cases import LINE, write

import fracdolfinx as fd
from fracdolfinx._case import staged_folder
from fracdolfinx._case.results.folder import MANIFEST
from fracdolfinx._cli import main, results

CASE = f"{LINE}[equation]\norder = 1\n[output]\ntimes = [1, 2]\nplots = false\nprobes.u = 0.5\n"


def contents(folder):
    paths = sorted(folder.rglob("*"))
    return {
        path.relative_to(folder).as_posix(): path.is_file() and path.read_bytes() for path in paths
    }


def publish(comm, folder, files, command="run"):
    with staged_folder(folder, comm, command) as draft:
        for name, text in files.items():
            (draft / name).parent.mkdir(exist_ok=True)
            write(comm, draft / name, text)
    return {name: data for name, data in contents(folder).items() if name[0] != "."}


def test_only_its_own_old_files_go(comm, folder):
    publish(comm, folder, {"a": "1", "sub/b": "1", "gone/c": "1", "edited": "1"})
    publish(comm, folder, {"fit": "1"}, "fit")
    for name in ("sub/mine", "edited", "d.csv"):
        (folder / name).write_text("mine")
    with pytest.warns(fd.InputWarning, match="d.csv is not as fracdolfinx wrote it"):
        found = publish(comm, folder, {"a": "2", "d.csv": "2"})
    mine = dict.fromkeys(["sub/mine", "edited", "d.kept1.csv"], b"mine")
    assert found == {"a": b"2", "d.csv": b"2", "fit": b"1", "sub": False} | mine


def test_a_manifest_cannot_reach_outside(comm, folder):
    publish(comm, folder / "out", {"a": "1"})
    (folder / "b").write_text("1")
    manifest = folder / "out" / MANIFEST
    manifest.write_text(json.dumps({"../b": json.loads(manifest.read_text())["a"]}))
    publish(comm, folder / "out", {"c": "1"})
    assert (folder / "b").exists()


@pytest.mark.parametrize("failing", range(6))
def test_a_failed_move_is_undone(comm, folder, monkeypatch, failing):
    publish(comm, folder, {"a": "1", "b": "1", "c": "1"})
    before, rename, calls = contents(folder), Path.rename, iter(range(99))

    def flaky(source, target):
        if next(calls) == failing:
            raise OSError(errno.ENOSPC, "full")
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", flaky)
    with pytest.raises(OSError):
        publish(comm, folder, {"a": "2", "b": "2"})
    assert contents(folder) == before


def test_an_interrupt_waits_for_the_moves(comm, folder, monkeypatch, request):
    # A job in the background inherits a handler that ignores interrupts.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    publish(comm, folder, {"a": "1", "b": "1"})
    rename = Path.rename
    monkeypatch.setattr(Path, "rename", lambda *a: signal.raise_signal(signal.SIGINT) or rename(*a))
    with pytest.raises(KeyboardInterrupt):
        publish(comm, folder, {"a": "2", "b": "2"})
    assert (folder / "a").read_text() == (folder / "b").read_text() == "2"


@pytest.mark.parametrize("move", range(7))
def test_a_kill_leaves_a_mark_and_the_next_run_recovers(comm, tmp_path, monkeypatch, capsys, move):
    """A copy of the folder before some move is what a kill would leave, and nobody locks it."""
    live, folder, rename, calls = tmp_path / "live", tmp_path / "left", Path.rename, iter(range(99))
    publish(comm, live, {"a": "1", "b": "1", "old": "1"})

    def copying(source, target):
        if next(calls) == move:
            shutil.copytree(live, folder)
        return rename(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "rename", copying)
        publish(comm, live, dict.fromkeys(["a", "b", "new"], "2"))
    assert "mixture of two runs" in (folder / "INCOMPLETE.txt").read_text()
    assert main(["probe", str(folder)]) == 2
    assert "was stopped while it replaced" in capsys.readouterr().err
    assert publish(comm, folder, {"fit": "3"}, "fit") == {"fit": b"3"} | dict.fromkeys(
        ["a", "b", "new"], b"2"
    )
    assert not list(folder.glob(".*draft*"))


def test_two_runs_into_one_folder_do_not_mix(folder, monkeypatch):
    rename = Path.rename
    monkeypatch.setattr(Path, "rename", lambda *a: time.sleep(0.002) or rename(*a))

    def run(text):
        publish(MPI.COMM_SELF, folder, dict.fromkeys("abcdefgh", text))

    monkeypatch.setattr(sys.modules[__name__], "contents", lambda _: {})
    with ThreadPoolExecutor() as pool:
        list(pool.map(run, "1234"))
    files = [path for path in folder.iterdir() if path.name[0] != "."]
    assert (len(files), len({path.read_text() for path in files})) == (8, 1)


def full_disk(*_):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("fault", "status", "message"),
    [
        (full_disk, 1, "error: No space left on device\n"),
        (lambda *_: signal.raise_signal(signal.SIGTERM), 130, "interrupted\n"),
    ],
)
def test_a_failed_run_leaves_earlier_results(
    comm, folder, monkeypatch, capsys, fault, status, message
):
    words = ["run", str(write(comm, folder / "case.toml", CASE)), "--out", str(folder / "out")]
    assert main(words) == 0
    before = contents(folder / "out")
    write(comm, folder / "case.toml", CASE + "[initial]\nvalue = 1")
    monkeypatch.setattr(results, "write_fields", lambda *_: comm.barrier() or fault())
    assert main(words) == status
    assert capsys.readouterr().err == message * (comm.rank == 0)
    assert contents(folder / "out") == before


def test_an_output_folder_that_is_a_file(comm, folder, capsys):
    case = str(write(comm, folder / "case.toml", CASE))
    assert main(["run", case, "--out", case]) == 2
    assert "it is a file" in capsys.readouterr().err
