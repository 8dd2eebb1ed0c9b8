import pytest


@pytest.fixture(autouse=True)
def _short_fits(monkeypatch):
    """The tests' biases are simple, and the full schedules of these two centres would take most of their time."""
    monkeypatch.setattr("ccle_torch.fit.table.perceptron._MAX_STEPS", 120)
    monkeypatch.setattr("ccle_torch.fit.table.trees._MAX_ROUNDS", 40)
