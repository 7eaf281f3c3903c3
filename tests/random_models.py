"""Seeded random models, each given both to pymcglm and to the dense oracle."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd

from pymcglm import (
    AR1,
    Heteroscedastic,
    Identity,
    Known,
    Matern,
    MovingAverage,
    RandomEffects,
    Response,
)
from pymcglm.structures.visits import Visits
from tests.dense import MEANS, Curved, DenseResponse

PROPORTION_LINKS = ["logit", "probit", "cauchit", "cloglog", "loglog"]
INTERCEPTS = {"identity": 6.0, "log": 1.5, "sqrt": 2.5, "inverse": 0.5, "1/mu^2": 0.5}
CURVED = ["ar1", "field", "sum", "ar1h", "csh", "toeph"]
# Each term's group, and its slopes.
EFFECTS = {
    "two slopes": [("g", ["u", "o"])],
    "crossed": [("g", []), ("t", [])],
    "crossed slopes": [("g", ["u"]), ("t", ["o"])],
    "nested": [("room", ["u"]), ("g", [])],
}
VARIANCES = ["constant", "tweedie", "poisson_tweedie", "geom_tweedie", "binomialP", "binomialPQ"]


@dataclass
class RandomModel:
    data: pd.DataFrame
    responses: list
    dense: list
    theta: np.ndarray
    weights: np.ndarray | None
    missing: str = "drop"


def _structure(rng, data, kind):
    same = (data["g"].to_numpy()[:, None] == data["g"].to_numpy()).astype(float)
    u, t, unit = data["u"].to_numpy(), data["t"].to_numpy(), np.eye(len(data))
    noise = rng.uniform(-1, 1, same.shape) * same / same.sum(axis=1).max()
    options = {
        "identity": (Identity(), [unit]),
        "intercept": (Identity() + RandomEffects("g"), [unit, same]),
        "slope": (
            Identity() + RandomEffects("g", "u"),
            [unit, same, same * np.outer(u, u), same * (u[:, None] + u)],
        ),
        "ma": (Identity() + MovingAverage("g", "t"), [unit, same * (abs(t[:, None] - t) == 1)]),
        "spread": (Heteroscedastic("~ u"), [unit, np.diag(u)]),
        "known": (
            Known([unit, same, noise + noise.T]),
            [unit, same, noise + noise.T],
        ),
    }
    if kind in EFFECTS:
        return _effects(kind, data)
    if kind in CURVED:
        return _curved(kind, same, t, u, data["o"].to_numpy())
    return options[kind or rng.choice(list(options))]


def _effects(kind, data):
    data["room"] = 2 * data["g"] + data["t"] % 2
    structure, z = Identity(), [np.eye(len(data))]
    if kind == "crossed slopes":
        structure, z = Heteroscedastic("~ u"), [*z, np.diag(data["u"])]
    for group, slopes in EFFECTS[kind]:
        same = np.equal.outer(*[data[group].to_numpy()] * 2)
        columns = [np.ones(len(data)), *data[slopes].to_numpy().T]
        z += [same * np.outer(own, own) for own in columns]
        z += [same * (np.outer(a, b) + np.outer(b, a)) for a, b in combinations(columns, 2)]
        structure += RandomEffects(group, slopes or None)
    return structure, z


def _curved(kind, same, t, u, o):
    unit, lag, last = np.eye(len(t)), abs(t[:, None] - t), t.max() + 1
    apart, spreads = np.hypot(u[:, None] - u, o[:, None] - o), list(np.linspace(0.8, 1.3, last))

    def scaled(correlation):
        def omega(*values):
            deviations = np.sqrt(values[:last])[t]
            return same * np.outer(deviations, deviations) * correlation(*values[last:])

        return omega

    def smooth(nugget, tau, reach):
        return nugget * unit + tau * (1 + apart / reach) * np.exp(-apart / reach)

    def three(a, tau, phi, b, c, reach):
        return a * unit + same * (tau * phi ** abs(u[:, None] - u) + b + c * np.exp(-apart / reach))

    many = Identity() + AR1("g", "u") + RandomEffects("g") + Matern(["u", "o"], "g")
    lags = [0.3, 0.2, 0.1, 0.05][: last - 1]
    structure, omega, example = {
        "ar1": (AR1("g", "t"), lambda tau, phi: tau * same * phi**lag, [1.2, -0.4]),
        "field": (Identity() + Matern(["u", "o"], smoothness=1.5), smooth, [0.7, 0.5, 0.3]),
        "sum": (many, three, [0.5, 0.4, 0.3, 0.1, 0.3, 0.6]),
        "ar1h": (Visits("ar1h", "t", "g"), scaled(lambda phi: phi**lag), [*spreads, 0.5]),
        "csh": (Visits("csh", "t", "g"), scaled(lambda phi: phi ** (lag > 0)), [*spreads, 0.4]),
        "toeph": (Visits("toeph", "t", "g"), scaled(lambda *p: np.r_[1, p][lag]), spreads + lags),
    }[kind]
    return structure, Curved(omega, example)


def random_model(seed, groups=7, sizes=(1, 5), responses=None, structure=None, free_power=True):
    rng = np.random.default_rng(seed)
    counts = rng.integers(sizes[0], sizes[1] + 1, groups)
    counts[:2] = sizes[1]
    g = np.repeat(np.arange(groups), counts)
    n = len(g)
    data = pd.DataFrame({"g": g, "t": np.concatenate([np.arange(c) for c in counts])})
    data = data.assign(**{name: rng.uniform(-1, 1, n) for name in ("x", "u", "o")})
    data = data.assign(size=rng.integers(8, 20, n)).iloc[rng.permutation(n)].reset_index(drop=True)
    ours, dense, betas, rests = [], [], [], []
    for r in range(responses or rng.integers(1, 4)):
        variance, covariance = rng.choice(VARIANCES), rng.choice(["identity", "inverse", "expm"])
        binomial = variance.startswith("binomial")
        link = str(rng.choice(PROPORTION_LINKS if binomial else list(INTERCEPTS)))
        columns = ["x", "u"][: rng.integers(1, 3)]
        x = np.column_stack([np.ones(n), data[columns]])
        scale = INTERCEPTS.get(link, 2.0)
        beta = np.array([INTERCEPTS.get(link, 0.2), 0.4 * scale, 0.1 * scale])[: x.shape[1]]
        offset = 0.05 * data["o"].to_numpy() * (rng.random() < 0.5)
        power = "estimate" if rng.random() < 0.5 and free_power else float(rng.choice([1, 1.5]))
        terms, z = _structure(rng, data, structure)
        covariance = "identity" if isinstance(z, Curved) else covariance
        trials = data["size"].to_numpy() if binomial else 1.0
        mu = MEANS[link](x @ beta + offset)
        shock = np.exp(0.3 * rng.normal(size=groups)[data["g"]]) * rng.gamma(8, 1 / 8, n)
        if binomial:
            y = rng.binomial(trials, mu * shock / (1 - mu + mu * shock)) / trials
        else:
            y = mu * shock if variance in ("constant", "tweedie") else rng.poisson(mu * shock**2)
        data[f"y{r}"] = y
        own = DenseResponse(y, x, z, link, str(variance), str(covariance), power, offset, trials)
        ours.append(
            Response(
                f"y{r} ~ {' + '.join(columns)}",
                link,
                own.variance,
                None if variance == "constant" else power,
                own.covariance,
                terms,
                "0.05 * o" if offset.any() else None,
                "size" if binomial else None,
            )
        )
        dense.append(own)
        betas.append(beta)
        taus = [1.0, *rng.uniform(0.1, 0.3, len(z) - 1) / sizes[1]]
        taus = z.example if isinstance(z, Curved) else taus
        rests.append([*rng.uniform(0.8, 1.6, own.free_powers), *taus])
    rho = rng.uniform(-0.4, 0.4, len(ours) * (len(ours) - 1) // 2)
    weights = rng.uniform(0.7, 2, groups)[data["g"]] if rng.random() < 0.4 else None
    one_block = structure in ("field", "crossed", "crossed slopes")
    weights = None if one_block else weights
    weights = None if weights is None else weights / weights.mean()
    return RandomModel(data, ours, dense, np.concatenate([*betas, rho, *rests]), weights)


def with_gaps(model, seed, share=0.25):
    """Some cells go missing. A whole row may only if a covariance link keeps it in the model."""
    rng, count = np.random.default_rng(seed), len(model.dense)
    gaps = rng.random((count, len(model.data))) < share
    related = [r for r in model.responses if "+" in repr(r.structure)]
    if all(each.covariance == "identity" for each in related):
        empty = np.flatnonzero(gaps.all(axis=0))
        gaps[rng.integers(count, size=len(empty)), empty] = False
    dense = [replace(r, y=np.where(g, np.nan, r.y)) for r, g in zip(model.dense, gaps, strict=True)]
    data = model.data.assign(**{f"y{r}": own.y for r, own in enumerate(dense)})
    return replace(model, data=data, dense=dense, missing="available")
