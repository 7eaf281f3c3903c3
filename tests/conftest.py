import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, settings

from pymcglm import datasets
from pymcglm._threads import serial_blas

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=30,
    phases=[Phase.explicit, Phase.generate],  # most examples are seeds, which do not shrink
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

FIXTURES = Path(__file__).parent / "fixtures"


def read_fixture(name):
    return json.loads((FIXTURES / name).read_text(encoding="utf-8"))


@pytest.fixture(autouse=True, scope="session")
def _small_matrices_on_one_thread():
    # numpy's and scipy's BLAS threads otherwise spin against each other in the dense oracle.
    with serial_blas:
        yield


@pytest.fixture
def penguins():
    return datasets.load("penguins").dropna()


@pytest.fixture
def trial():
    """40 subjects seen 4 times, with a count, a measurement and a proportion."""
    rng = np.random.default_rng(7)
    subject = np.repeat(np.arange(40), 4)
    effect, x = rng.normal(size=40)[subject], rng.normal(size=160)
    arm, size = subject % 3, rng.integers(5, 30, 160)
    return pd.DataFrame(
        {
            "subject": subject,
            "time": np.tile([1, 2, 3, 4], 40),
            "arm": np.array(["control", "Drug", "placebo"])[arm],
            "sex": np.where(subject % 7 < 3, "f", "m"),
            "x": x,
            "size": size,
            "count": rng.poisson(np.exp(1.2 + 0.4 * x + 0.3 * effect + 0.2 * arm)),
            "level": 5 + x + effect + rng.normal(size=160),
            "hits": rng.binomial(size, 1 / (1 + np.exp(-0.5 * x - 0.3 * effect))),
        }
    )


def fault(name):
    """A simulated data set that once gave a wrong answer."""
    return pd.read_csv(FIXTURES / "faults" / f"{name}.csv")
