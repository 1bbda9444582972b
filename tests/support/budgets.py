"""Checks of a budget."""


def assert_closes(budget, bound=1e-7):
    assert abs(budget["discrepancy"]).max() < bound * max(abs(x).max() for x in budget.values())
