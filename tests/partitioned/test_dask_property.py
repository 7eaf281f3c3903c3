"""Random models, on frames cut at random: Dask gives the in-memory answer, or a clear refusal."""

import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import pymcglm as pm
from pymcglm import Heteroscedastic, Identity, InputError, RandomEffects, Response, mcglm
from pymcglm.partitioned import sample
from pymcglm.structures.visits import Visits

FUNCTIONS = {
    "cube": lambda x: x**3,
    "initial": lambda text: [word and word[0] for word in text],
    "standard": lambda x: (x - np.nanmean(x)) / np.nanstd(x),
}
TERMS = [
    "x",
    "arm",
    "x * arm",
    "factor(k)",
    "factor(k > median(k))",
    "ordered(k)",
    "scale(x)",
    "cut(z, 3)",
    "cut(day, quantile(day, c(0, 0.5, 1)), include.lowest = TRUE)",
    "I(z^2 / var(z))",
    "factor(n %/% 10 * 100000, levels = c(100000, 0))",
    "poly(scale(z), 2)",
    "bs(z, 4)",
    "ns(log(z / min(z)), 3)",
    "I(z - mean(z * (room > 1)))",
    "scale(as.numeric(factor(k^2)))",
    "factor(round(scale(z) / 3))",
    "relevel(arm, ref = 'b')",
    "C(factor(time), contr.sum)",
    "interaction(room > 1, n > 11)",
    "ifelse(is.na(x), 0, x^2)",
    "I(rare == 'odd')",
    "rare",
    "flag",
    "grade",
    "cube(z)",
    "initial(grade)",
    "standard(z)",
]
SUBJECT = Identity() + RandomEffects("subject")
STRUCTURES = [
    {},
    {"structure": Heteroscedastic("~ scale(z)"), "covariance": "expm"},
    {"structure": Heteroscedastic("~ factor(k > mean(k))")},
    {"structure": SUBJECT},
    {"structure": SUBJECT, "convention": "r"},
    {"structure": Identity() + RandomEffects("label")},
    {"structure": Identity() + RandomEffects("factor(subject)")},
    {"structure": Identity() + RandomEffects("I((subject - min(subject, na.rm = TRUE)) %/% 1)")},
    {"structure": Identity() + RandomEffects("subject", "scale(z)", correlated=False)},
    {"structure": Identity() + RandomEffects("site:room")},
    {"structure": Identity() + RandomEffects("site/room")},
    {"structure": SUBJECT + pm.MovingAverage("subject", "time")},
    {"structure": Identity() + pm.MovingAverage("subject", "factor(day)")},
    {"structure": Identity() + pm.RandomWalk("subject", "day"), "covariance": "inverse"},
    {"structure": Identity() + pm.InverseDistance("label", "scale(day)")},
    {"structure": Identity() + pm.Unstructured("subject")},
    {"structure": Identity() + pm.Unstructured("site:room", "time")},
    {"structure": pm.AR1("subject", "day")},
    {"structure": pm.AR1("label", "factor(time)") + RandomEffects("label")},
    {"structure": pm.Matern(["day", "room"], "site")},
    {"structure": Visits("toeph", "time", "subject")},
    {"structure": Visits("us", "time", "site:room")},
]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def random_table(rng):
    subjects = rng.integers(40, 70)
    subject, time = np.repeat(np.arange(subjects), 4), np.tile(np.arange(4), subjects)
    size, effect = len(subject), rng.normal(size=subjects)[subject]
    x, n = rng.normal(size=size), rng.integers(5, 20, size)
    data = pd.DataFrame(
        {
            "subject": subject + 100_000.0,
            "label": [f"s{each}" for each in subject],
            "site": subject // 5,
            "room": subject % 5,
            "time": time,
            "day": 4 * time - 3 * ((subject == rng.integers(subjects)) & (time == 3)),
            "arm": rng.choice(["a", "b", "C"], subjects)[subject],
            "rare": np.where(rng.permutation(size) < 3, "odd", rng.choice(["p", "q"], size)),
            "grade": rng.choice(["low", "mid", "high"], size),
            "flag": rng.random(size) < 0.4,
            "k": rng.choice([1, 2, 3, 10, 20], size, p=[0.4, 0.25, 0.15, 0.1, 0.1]),
            "x": x,
            "z": rng.gamma(4, size=size),
            "n": n,
            "w": rng.choice([0, 1, 1, 2, 3.5], subjects)[subject] * 10.0 ** rng.integers(-6, 6),
            "y": 5 + x + 0.7 * effect + rng.normal(size=size),
            "count": rng.poisson(n * np.exp(0.3 * x + 0.2 * effect)),
            "hits": rng.binomial(n, 1 / (1 + np.exp(-0.5 * x - 0.3 * effect))),
        }
    )
    data = data[rng.random(size) < 0.93]
    for name in ("x", "y", "arm", "subject", "label"):
        if name != "subject" or rng.random() < 0.3:
            data[name] = data[name].mask(rng.random(len(data)) < 0.015)
    data["hits"] = data["hits"].mask((data["z"] > 6) | (data["subject"] % 13 == 0))
    order = pick(rng, ["site", "label", "time", "k", "arm", "x", "z"])
    return data.sort_values(order, kind="stable").reset_index(drop=True)


def narrowed(piece):
    """With the types that reading these rows alone would give."""
    whole = piece["subject"].notna().all()
    return piece.astype({"subject": "int64"} if whole else {})


def cut_at_random(rng, data, folder):
    """A Dask frame, and the same table in memory."""
    cuts = np.sort(rng.integers(0, len(data), rng.integers(1, 4)))
    cuts = np.sort([0, *cuts, cuts[0] + rng.integers(0, 2), len(data)])  # no row, or one
    source = pick(rng, ["pandas", "pieces", "parquet", "csv"])
    if source in ("pandas", "pieces"):
        grades = pd.CategoricalDtype(["low", "mid", "high"], ordered=True)
        data = data.astype({"grade": grades, pick(rng, ["k", "x", "flag", "n"]): object})
    if source == "pandas":
        return dd.from_pandas(data, npartitions=len(cuts) - 1), data
    pieces = [data.iloc[cuts[i] : cuts[i + 1]] for i in range(len(cuts) - 1)]
    if source == "pieces":
        pieces = [
            narrowed(p).assign(grade=p["grade"].cat.remove_unused_categories()) for p in pieces
        ]
        parts = [dask.delayed(piece) for piece in pieces]
        return dd.from_delayed(parts, meta=data.iloc[:0], verify_meta=False), data
    pieces = [piece.reset_index(drop=True) for piece in pieces]
    for number, piece in enumerate(pieces):
        if source == "csv":
            narrowed(piece).to_csv(folder / f"{number}.csv", index=False)
        elif piece["arm"].notna().any() and piece["label"].notna().any():
            piece.to_parquet(folder / f"{number}.parquet", index=False)
    if source == "csv":
        types = {"subject": float, "arm": object, "label": object}
        frame = dd.read_csv(str(folder / "*.csv"), dtype=types)
    else:
        frame = dd.read_parquet(folder)
    return frame, frame.compute()


def random_model(rng):
    right = " + ".join(rng.choice(TERMS, rng.integers(1, 4), replace=False))
    offset = pick(rng, ["log(n)", "log(n / mean(n))"])
    responses = [
        f"{pick(rng, ['y', 'y', 'scale(y)', 'I(y > median(y, na.rm = TRUE))'])} ~ {right}",
        Response(f"count ~ {right}", "log", "tweedie", offset=offset),
        Response(f"hits / (n + max(n)) ~ {right}", "logit", "binomialP", trials="n + max(n)"),
    ]
    keywords = {"functions": FUNCTIONS, "tol": 1e-9, "max_iter": 60, **pick(rng, STRUCTURES)}
    if rng.random() < 0.3:
        keywords["weights"] = pick(rng, ["w", "w / mean(w)"])
    chosen = [responses[r] for r in rng.permutation(3)[: pick(rng, [1, 1, 2])]]
    if "convention" not in keywords:
        keywords["missing"] = pick(rng, ["drop", "available"])
    return chosen, keywords


def random_questions(rng):
    kind = pick(rng, ["robust", "cr2", "cr3"])
    cluster = pick(rng, [None, "site", "site", "label", "site:room", "I(site %/% 2)"])
    added = pick(rng, ["poly(day, 2)", "factor(n > median(n))", Heteroscedastic("~ 0 + scale(n)")])
    factor, residual = pick(rng, ["arm", "k", "rare"]), pick(rng, ["pearson", "whitened"])
    others = [
        lambda fit, data: fit.anova(test="F"),
        lambda fit, data: fit.score_test(added),
        lambda fit, data: fit.marginal_means(factor),
        lambda fit, data: fit.residuals(residual),
        lambda fit, data: fit.predict(data, interval=True, test="chisq"),
    ]
    return [
        lambda fit, data: fit.tidy(),
        lambda fit, data: fit.with_cov(kind, cluster).tidy(),
        *(others[each] for each in rng.permutation(len(others))[:2]),
    ]


def attempt(function, *arguments, **keywords):
    try:
        with warnings.catch_warnings(action="ignore", category=pm.FitWarning):
            result = function(*arguments, **keywords)
            return result.compute() if isinstance(result, dd.DataFrame) else result
    except InputError as error:
        return error


def run_case(seed, folder):
    """Compare, and return "same", "no answer" if memory has none, or Dask's refusal."""
    rng = np.random.default_rng(seed)
    frames = cut_at_random(rng, random_table(rng), folder)
    responses, keywords = random_model(rng)
    ours, theirs = (attempt(mcglm, responses, frame, **keywords) for frame in frames)
    if isinstance(theirs, InputError):
        assert isinstance(ours, InputError), theirs
        return "no answer"
    if not theirs.converged:
        return "no answer"
    if isinstance(ours, InputError):
        return str(ours)
    assert ours.converged and (ours.nobs, ours.n_dropped) == (theirs.nobs, theirs.n_dropped)
    for question in random_questions(rng):
        got, expected = attempt(question, ours, frames[0]), attempt(question, theirs, frames[1])
        if isinstance(expected, InputError):
            assert isinstance(got, InputError), expected
        elif isinstance(got, InputError):
            return str(got)
        else:
            tables = [getattr(each, "frame", each) for each in (got, expected)]
            pd.testing.assert_frame_equal(*tables, rtol=1e-5, atol=1e-7, check_index_type=False)
    return "same"


@pytest.mark.parametrize("seeds", [range(3), pytest.param(range(3, 15), marks=pytest.mark.slow)])
def test_dask_gives_the_answer_in_memory_or_refuses(seeds, tmp_path_factory, monkeypatch):
    monkeypatch.setattr(sample, "_ORDINARY_ROWS", 40)
    monkeypatch.setattr(sample, "_ROWS_PER_CELL", 2)
    with dask.config.set(scheduler="synchronous"):
        outcomes = [run_case(seed, tmp_path_factory.mktemp("cut")) for seed in seeds]
    refusals = [each for each in outcomes if each not in ("same", "no answer")]
    assert all("'standard(z)' gives a row a value that depends" in each for each in refusals)
    assert outcomes.count("same") >= 0.75 * len(seeds)
