"""Run the command line in this process."""

from fracdolfinx._cli import main
from support.cases import write

BARE = "fields = false\nplots = false\n"


def cli(*words):
    return main(list(map(str, words)))


def run(comm, folder, text, *options, status=0):
    case = write(comm, folder / "case.toml", text)
    assert cli("run", case, "--out", folder / "out", *options) == status
    return folder / "out"
