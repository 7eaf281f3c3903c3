"""Seeded data for the catalogue."""

import numpy as np
import pandas as pd
from scipy import special

SIDE = 8


def trial(seed: int = 1) -> pd.DataFrame:
    """30 subjects on 4 occasions, sorted as R needs, with responses of every kind."""
    rng, subject = np.random.default_rng(seed), np.repeat(np.arange(30), 4)
    shared, x, size = rng.normal(size=30)[subject], rng.normal(size=120), rng.integers(10, 30, 120)
    arm = subject % 3
    mean = np.exp(1.6 + 0.4 * x + 0.2 * arm + 0.3 * shared)
    chance = special.expit(0.3 + 0.8 * x - 0.3 * arm + 0.3 * shared)
    frame = pd.DataFrame(
        {
            "subject": pd.Categorical([f"s{each:02}" for each in subject]),
            "time": np.tile([1, 2, 3, 4], 30),
            "arm": pd.Categorical.from_codes(arm, pd.Index(["control", "high", "low"])),
            "gender": pd.Categorical(np.where(subject % 5 < 2, "f", "m")),
            "x": x,
            "u": rng.uniform(0, 2, 120),
            "size": size,
            "w": 1 + subject % 3,
            "count": rng.poisson(mean * rng.gamma(5, 1 / 5, 120)),
            "amount": np.sqrt(mean) * rng.gamma(12, 1 / 12, 120) + 2,
            "level": 5 + x + arm / 2 + shared + rng.normal(size=120) * (1 + arm / 4),
            "share": rng.binomial(size, chance) / size,
            "score": rng.beta(12 * chance, 12 * (1 - chance)),
        }
    )
    return frame.round(6)


def twins() -> pd.DataFrame:
    rng, pair = np.random.default_rng(2), np.repeat(np.arange(60), 2)
    identical = pair % 2 == 0
    y = rng.normal(size=60)[pair] * np.where(identical, 1.2, 0.8) + rng.normal(size=120)
    columns = {
        "pair": pair,
        "twin": np.tile(["1", "2"], 60),
        "zyg": np.where(identical, "mz", "dz"),
    }
    frame = pd.DataFrame(columns).astype({"twin": "category", "zyg": "category"})
    return frame.assign(x=rng.normal(size=120), y=y).round(6)


def neighbours() -> list[list[int]]:
    """Of the sites of a square grid, counting from 1."""
    places = np.array(np.divmod(np.arange(SIDE**2), SIDE))
    return [
        (np.flatnonzero(row) + 1).tolist()
        for row in abs(places[:, None] - places[:, :, None]).sum(0) == 1
    ]


def field() -> pd.DataFrame:
    rng = np.random.default_rng(3)
    noise, x = rng.normal(size=(2, SIDE**2))
    smooth = np.array([noise[np.subtract(own, 1)].mean() for own in neighbours()])
    return pd.DataFrame({"x": x, "y": 2 + x + noise + 0.3 * smooth}).round(6)


def unbalanced(seed: int) -> pd.DataFrame:
    """Two factors with unequal cells, 12 clusters of 8, and a response for each peer."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(12), 8)
    x, shared = rng.normal(size=96), rng.normal(size=12)[g]
    a = np.r_[np.arange(12) % 3, rng.choice(3, 84, p=[0.5, 0.3, 0.2])]
    b = np.r_[np.arange(12) % 2, rng.choice(2, 84, p=[0.65, 0.35])]
    lifetime = 1 + 0.5 * x + 0.3 * b - 0.7 * rng.gumbel(size=96)
    limit = rng.uniform(0.5, 3, 96)
    return pd.DataFrame(
        {
            "g": g,
            "a": pd.Categorical.from_codes(a, pd.Index(["p", "q", "r"])),
            "b": pd.Categorical.from_codes(b, pd.Index(["no", "yes"])),
            "x": x,
            "y1": x + a / 3 + shared / 2 + rng.normal(size=96),
            "y2": b / 2 + shared + rng.normal(size=96),
            "count": rng.poisson(np.exp(1 + x / 3 + shared / 3)),
            "time": np.minimum(lifetime, limit),
            "failed": (lifetime <= limit) * 1,
        }
    ).round(6)
