import pytest
from matplotlib.figure import Figure


@pytest.fixture
def undrawn(monkeypatch):
    """Figures are saved empty, since drawing one takes longer than a small fit."""
    save = Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda _, path, **options: save(Figure((1, 1)), path))
