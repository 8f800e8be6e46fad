import math

import pytest

from adsaga._engine import costs


@pytest.fixture
def without_exact_hessians(monkeypatch):
    """Small problems then take the road of large ones."""
    monkeypatch.setattr(costs, "of_exact_fit", lambda problem: math.inf)
