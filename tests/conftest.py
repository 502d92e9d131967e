import os
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

import osmee

matplotlib.use("Agg")
settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=10,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture
def wages():
    return osmee.datasets.load_wage_union()


@pytest.fixture
def real_data():
    """Reads a file of real data that may not be bundled."""
    if not (folder := os.environ.get("OSMEE_DATA")):
        pytest.skip("OSMEE_DATA is unset; it names the folder of real data sets")
    return lambda name: pd.read_csv(Path(folder, f"{name}.csv"))


@pytest.fixture(autouse=True)
def poison_unset_memory(monkeypatch):
    """Fills new arrays with NaN, so that reading one before it is set cannot pass by luck."""
    empty = np.empty

    def poisoned(*arguments, **options):
        values = empty(*arguments, **options)
        if values.dtype.kind == "f":
            values.fill(np.nan)
        return values

    monkeypatch.setattr(np, "empty", poisoned)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
