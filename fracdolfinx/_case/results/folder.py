"""Write results aside, and move them into their folder only when all are whole.

Runs take turns at the moves. Meanwhile the folder holds a mark, which stays if the run is killed;
the next run then finishes the moves. The list of the folder's files is replaced last.
"""

from __future__ import annotations

import hashlib
import itertools
import json
import os
import shutil
import signal
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from fracdolfinx._errors import InputError, InputWarning
from fracdolfinx._io.drafts import abandoned_drafts, drafting, flush, publish
from fracdolfinx._io.side_files import side_files
from fracdolfinx._locks import locked
from fracdolfinx._parallel import on_root

MANIFEST, MARK, _LOCK = ".fracdolfinx.json", "INCOMPLETE.txt", ".fracdolfinx.lock"
_WARNING = """These results are a mixture of two runs: one was stopped while it replaced the other.
Run fracdolfinx with this folder again. It will first finish the work from the draft in
"""


@contextmanager
def staged_folder(
    folder: str | os.PathLike[str], comm: MPI.Comm, command: str = "run"
) -> Iterator[Path]:
    """Give an empty folder to write in, and on success move its files to ``folder``. Collective.

    Files from the last use by the same ``command`` are replaced or removed, and so is what a GIS
    has derived from them. Any other file stays; if it is in the way, it gets a new name and a
    warning. On failure nothing changes.

    Raises:
        ValueError: If ``folder`` cannot be written to.
    """
    folder = Path(folder)
    with ExitStack() as stack:
        draft = on_root(comm, lambda: _prepare(folder, stack))
        yield draft
        comm.barrier()
        for note in on_root(comm, lambda: _publish(draft, folder, command)):
            warnings.warn(note, InputWarning, stacklevel=3)


def check_whole(folder: Path) -> None:
    """Refuse results that are a mixture, after waiting for any run that is replacing them."""
    if _marked_draft(folder) is not None:
        with locked(folder / _LOCK):
            if _marked_draft(folder) is not None:
                raise InputError(
                    f"a run was stopped while it replaced the results in {folder}; run it again"
                )


def commands_in(folder: Path) -> set[str]:
    """The commands whose files the folder still holds."""
    return {command for command, _ in _unchanged_files(folder).values()}


def _prepare(folder: Path, stack: ExitStack) -> Path:
    try:
        made = [path for path in (folder, *folder.parents) if not path.exists()]
        stack.callback(_remove_if_empty, made)
        draft = stack.enter_context(drafting(folder / MANIFEST))
    except OSError as error:
        reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"cannot write to the folder {folder}: {reason}; choose another") from None
    if _marked_draft(folder) is not None:
        with locked(folder / _LOCK):
            for note in _recover(folder):
                warnings.warn(note, InputWarning, stacklevel=2)
    return draft


def _publish(draft: Path, folder: Path, command: str) -> list[str]:
    paths = sorted(path for path in draft.rglob("*") if path.is_file())
    for path in paths:
        flush(path)
    new = {path.relative_to(draft).as_posix(): [command, _digest(path)] for path in paths}
    with locked(folder / _LOCK), _uninterrupted():
        notes = _recover(folder)
        others = {name: r for name, r in _unchanged_files(folder).items() if r[0] != command}
        (draft / MANIFEST).write_text(json.dumps(others | new, indent=1))
        flush(draft / MANIFEST)
        is_mixed = _marked_draft(folder) is not None  # by a run whose draft is gone
        notes += [] if is_mixed else _make_room(folder, MARK)
        before = _unchanged_files(folder)
        (draft / MARK).write_text(_WARNING + draft.parent.name)
        publish(draft / MARK, folder / MARK)
        try:
            notes += _move_in(draft, folder)
        except OSError:
            if not is_mixed and _unchanged_files(folder) == before:  # all was undone
                (folder / MARK).unlink()
            raise
        (folder / MARK).unlink()
        return notes


def _recover(folder: Path) -> list[str]:
    """Finish the moves of a run that was killed, and remove what others have left."""
    notes = []
    if (draft := _marked_draft(folder)) is not None and draft.exists():
        notes = _move_in(draft, folder) if (draft / MANIFEST).exists() else []
        (folder / MARK).unlink()
    for draft in abandoned_drafts(folder):
        shutil.rmtree(draft.parent, ignore_errors=True)
    return notes


def _marked_draft(folder: Path) -> Path | None:
    text = (folder / MARK).read_bytes() if (folder / MARK).is_file() else b""
    name = text.removeprefix(_WARNING.encode())
    return None if name == text else folder / Path(os.fsdecode(name)).name / "new"


def _move_in(draft: Path, folder: Path) -> list[str]:
    """Whichever of the moves are still to be made. After an error, they are undone."""
    wanted, ours = json.loads((draft / MANIFEST).read_text()), _unchanged_files(folder)
    names = [name for name in wanted if (draft / name).exists() and ".." not in Path(name).parts]
    stale = [name for name in ours if name not in wanted]
    notes = []
    with ExitStack() as undo:

        def move(source: Path, target: Path) -> None:
            source.rename(target)
            undo.callback(target.rename, source)

        for name in [*stale, *names]:
            if name in ours or not (folder / name).exists():
                for path in [*side_files(folder / name), *[folder / name] * (name in ours)]:
                    move(path, draft.with_name(uuid.uuid4().hex))
        for name in names:
            notes += _make_room(folder, name, move)
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            move(draft / name, folder / name)
        (draft / MANIFEST).rename(folder / MANIFEST)
        undo.pop_all()
    _remove_if_empty([folder / parent for name in stale for parent in Path(name).parents[:-1]])
    return notes


def _make_room(
    folder: Path, name: str, move: Callable[[Path, Path], object] = os.rename
) -> list[str]:
    """Rename whatever of the user's is in a file's way, and say so."""
    if (obstacle := _obstacle(folder, name)) is None:
        return []
    kept = _free_name(obstacle)
    for path in [*side_files(obstacle), obstacle]:
        move(path, path.with_name(kept.stem + path.name.removeprefix(obstacle.stem)))
    return [f"{obstacle} is not as fracdolfinx wrote it, so it is kept as {kept}"]


def _unchanged_files(folder: Path) -> dict[str, list[str]]:
    """The command and digest of each file that is still as it was written."""
    try:
        records = json.loads((folder / MANIFEST).read_text())
        return {
            name: [owner, digest]
            for name, (owner, digest) in records.items()
            if (path := folder / name).is_file()
            and not path.is_symlink()
            and path.resolve().is_relative_to(folder.resolve())
            and _digest(path) == digest
        }
    except (OSError, ValueError, TypeError, AttributeError):
        return {}


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _obstacle(folder: Path, name: str) -> Path | None:
    parents = [folder / parent for parent in Path(name).parents[:-1]]
    paths = [*(parent for parent in parents if not parent.is_dir()), folder / name]
    return next(filter(os.path.lexists, paths), None)


def _free_name(path: Path) -> Path:
    names = (path.with_name(f"{path.stem}.kept{n}{path.suffix}") for n in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


def _remove_if_empty(folders: list[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C and termination until the block has ended."""
    received: list[int] = []
    with ExitStack() as restore:
        restore.callback(lambda: signal.raise_signal(received[0]) if received else None)
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                handler = signal.signal(number, lambda caught, _: received.append(caught))
                restore.callback(signal.signal, number, handler or signal.SIG_DFL)
        yield
