"""One HDF5 file of checksummed arrays and a JSON header, for any number of ranks."""

from __future__ import annotations

import errno
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np
from mpi4py import MPI

from fracdolfinx._errors import InputError
from fracdolfinx._io.drafts import drafting_together, publish
from fracdolfinx._parallel import failing_together, on_root

FORMAT, VERSION = b"fracdolfinx solution", 3

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_CHUNK = 2**14  # numbers under one checksum
_WINDOW = 2**22  # numbers read at a time


def write(
    comm: MPI.Comm,
    path: Path,
    header: Mapping[str, Any],
    rows: Mapping[str, np.ndarray],
    columns: Mapping[str, np.ndarray],
) -> None:
    """Collective. Ranks take turns, so none needs another's data, or an HDF5 built for MPI.

    Args:
        comm: The ranks, which must all see the folder of ``path``.
        path: The file, which is replaced only once the new one is whole.
        header: Rank 0's is written. Each array in it becomes a data set.
        rows: This rank's share of arrays that are split along their first axis.
        columns: Likewise, along their second axis.
    """
    shares = [(name, a, axis) for axis, d in enumerate((rows, columns)) for name, a in d.items()]
    sizes = np.array(comm.allgather([share.shape[axis] for _, share, axis in shares]))
    with drafting_together(comm, path) as drafts:
        draft = drafts / "solution.h5"
        for turn in range(comm.size):
            with failing_together(comm):
                if turn == comm.rank:
                    with _writing(draft, is_new=turn == 0) as file:
                        if turn == 0:
                            _write_header(file, header)
                        for share, counts in zip(shares, sizes.T, strict=True):
                            _write_share(file, *share, counts, turn)
        on_root(comm, lambda: publish(draft, path))


class Archive:
    """A saved file, open for reading on one rank."""

    def __init__(self, file: h5py.File, version: int) -> None:
        self._file, self.version = file, version

    def header(self) -> dict[str, Any]:
        def resolved(item: dict[str, Any]) -> Any:
            return self.dataset(item["dataset"])[()] if list(item) == ["dataset"] else item

        return dict(json.loads(self.dataset("header")[()].tobytes(), object_hook=resolved))

    def dataset(self, name: str) -> h5py.Dataset:
        """Plain numbers in this very file: HDF5 can also point to other files."""
        if "/" in name or not isinstance(self._file.get(name, getlink=True), h5py.HardLink):
            raise KeyError(name)
        data = self._file[name]
        if data.dtype.kind not in "fiu" or data.is_virtual or data.external:
            raise InputError(f"{name} is not a plain array")
        if data.id.get_storage_size() < data.nbytes and not data.compression:
            raise InputError(f"{name} is incomplete")
        return data

    def slab(self, name: str, comm: MPI.Comm) -> np.ndarray:
        """This rank's even share of the rows."""
        data = self.dataset(name)
        return np.asarray(
            data[len(data) * comm.rank // comm.size : len(data) * (comm.rank + 1) // comm.size]
        )

    def take(self, name: str, indices: np.ndarray, axis: int) -> np.ndarray:
        """As ``numpy.take``, reading only the windows that hold an index."""
        data = self.dataset(name)
        before: tuple[Any, ...] = (slice(None),) * axis
        if indices.size and not 0 <= indices.min() <= indices.max() < data.shape[axis]:
            raise IndexError(f"an index lies outside {name}")
        taken = np.empty((*data.shape[:axis], len(indices), *data.shape[axis + 1 :]), data.dtype)
        if not taken.size:
            return taken
        width = _CHUNK * max(_WINDOW * data.shape[axis] // data.size // _CHUNK, 1)
        order = np.argsort(indices)
        for group in np.split(order, np.flatnonzero(np.diff(indices[order] // width)) + 1):
            first, last = indices[group[0]], indices[group[-1]]
            window = data[(*before, slice(first, last + 1))]
            taken[(*before, group)] = window.take(indices[group] - first, axis)
        return taken


@contextmanager
def reading(comm: MPI.Comm, path: Path) -> Iterator[Archive]:
    """Collective. Open a file for a block that does not communicate, and explain its faults."""
    with failing_together(comm):
        _check_signature(path)
        # By its name, HDF5 refuses a file that this process has open with other settings.
        with path.open("rb") as stream, _opened(path, stream) as file:
            with explained(path):
                name = np.asarray(file.attrs.get("format")).tolist()
                version = int(file.attrs["version"]) if name == FORMAT else 0
            if name != FORMAT:
                raise InputError(f"{path} is an HDF5 file, but not one from solution.save")
            if version > VERSION:
                raise InputError(
                    f"{path} has format version {version}, and this fracdolfinx reads up to "
                    f"{VERSION}; upgrade fracdolfinx"
                )
            with explained(path):
                yield Archive(file, version)


def _opened(path: Path, stream: BinaryIO) -> h5py.File:
    with explained(path):
        return h5py.File(stream, "r")


def _check_signature(path: Path) -> None:
    if not path.is_file():
        raise FileNotFoundError(f"there is no saved solution at {path}: no such file")
    with path.open("rb") as file:
        start = file.read(len(_SIGNATURE))
    if not start or not _SIGNATURE.startswith(start):
        reason = "it is not an HDF5 file" if start else "it is empty"
        raise InputError(f"{path} is not a solution from solution.save: {reason}")


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Blame the file for whatever goes wrong in using its content."""
    try:
        yield
    except (OSError, RuntimeError, LookupError, ValueError, TypeError, AttributeError) as error:
        raise InputError(
            f"{path} is truncated or damaged; copy or save it again "
            f"({type(error).__name__}: {error})"
        ) from error


@contextmanager
def _writing(path: Path, *, is_new: bool) -> Iterator[h5py.File]:
    # Metadata has checksums from HDF5 1.10 on. Without a cache, a full disk shows at once.
    mode = "w" if is_new else "r+"
    try:
        with h5py.File(path, mode, libver=("v110", "v110"), locking=False, rdcc_nbytes=0) as file:
            yield file
    except (OSError, RuntimeError) as error:
        # Closing fails too after a failed write, and hides the first error.
        first = error.__context__ if isinstance(error.__context__, OSError) else error
        number = getattr(first, "errno", None)
        reason = os.strerror(number) if number else str(first)
        raise OSError(number or errno.EIO, f"cannot save the solution: {reason}") from error


def _write_header(file: h5py.File, header: Mapping[str, Any]) -> None:
    def stored(array: np.ndarray, name: str = "") -> dict[str, str]:
        name = name or f"array_{len(file)}"
        data = _create(file, name, array.shape, array.dtype, 0)
        if array.size:
            data[()] = array
        return {"dataset": name}

    file.attrs.update(format=np.bytes_(FORMAT), version=VERSION)
    text = json.dumps(header, default=stored, allow_nan=False, indent=1)
    stored(np.frombuffer(text.encode(), np.uint8), "header")


def _write_share(
    file: h5py.File, name: str, share: np.ndarray, axis: int, counts: np.ndarray, rank: int
) -> None:
    if rank == 0:
        shape = (*share.shape[:axis], int(counts.sum()), *share.shape[axis + 1 :])
        _create(file, name, shape, share.dtype, axis)
    if share.size:
        first = counts[:rank].sum()
        file[name][(*(slice(None),) * axis, slice(first, first + counts[rank]))] = share


def _create(
    file: h5py.File, name: str, shape: tuple[int, ...], dtype: np.dtype, axis: int
) -> h5py.Dataset:
    if 0 in shape:
        return file.create_dataset(name, shape, dtype)
    # Chunks of even length, since a part-filled one takes its full room.
    length = -(-shape[axis] // -(-shape[axis] // _CHUNK))
    before = shape[:axis] if np.prod(shape) <= _CHUNK else (1,) * axis
    chunks = (*before, length, *shape[axis + 1 :])
    return file.create_dataset(name, shape, dtype, chunks=chunks, fletcher32=True)
