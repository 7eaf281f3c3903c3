"""Each structure gives the matrices of its definition, for shuffled rows and unequal groups."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import pymcglm as pm
from pymcglm import rcompat as r
from pymcglm.design.evaluate import Evaluator

DATA = pd.DataFrame(
    {
        "g": list("babacbab"),
        "t": [3, 2, 1, 1, 2, 4, 3, 2],
        "x": [0.5, -1, 2, 1.5, 3, -2, 1, 4],
        "pair": [1, 2, 1, 3, 2, 4, 3, 5],
        "twin": [2, 1, 1, 1, 2, 1, 2, 2],
        "zyg": ["MZ", "dz", "MZ", "dz", "dz", "MZ", "dz", "dz"],
    }
)
G, T, X, PAIR = (DATA[name].to_numpy() for name in ("g", "t", "x", "pair"))
SAME, LAG, UNIT = (G[:, None] == G) * 1.0, abs(T[:, None] - T), np.eye(8)
TWINS, DZ = (PAIR[:, None] == PAIR) - UNIT, (DATA["zyg"] == "dz").to_numpy()
STEP = SAME * (LAG == 1)
NEIGHBOURS = [list(np.flatnonzero(row)) for row in STEP]


def occasions(labels):
    values = sorted(set(labels))
    return [
        SAME * (np.outer(labels == a, labels == b) + np.outer(labels == b, labels == a))
        for a in values
        for b in values
        if a < b
    ]


def second_differences():
    total = np.zeros((8, 8))
    for group in "ab":
        differences = np.diff(UNIT[group == G][np.argsort(T[group == G])], 2, axis=0)
        total += differences.T @ differences
    return total


def dense(structure, data=DATA):
    rows = np.arange(len(data))
    parts = structure._components(Evaluator(data), rows)
    blocks = [part.matrix.blocks(rows[:, None], rows)[:, :, 0] for part in parts]
    for part, block in zip(parts, blocks, strict=True):
        assert_allclose(part.matrix.times(np.cos(rows)), block @ np.cos(rows), atol=1e-12)
    return blocks


CASES = [
    (pm.Identity(), r.mc_id(DATA), [UNIT]),
    (
        pm.RandomEffects("g", "x"),
        r.mc_mixed("~ 0 + g/x", DATA),
        [SAME, SAME * np.outer(X, X), SAME * (X[:, None] + X)],
    ),
    (
        pm.RandomEffects("g", "x", intercept=False),
        r.mc_mixed("~ 0 + g:x", DATA),
        [SAME * np.outer(X, X)],
    ),
    (pm.RandomEffects("g:zyg"), r.mc_mixed("~ 0 + g:zyg", DATA), [SAME * (DZ[:, None] == DZ)]),
    (pm.MovingAverage("g", "t", 2), r.mc_ma("g", "t", DATA, 2), [SAME * (LAG == 2)]),
    (
        pm.RandomWalk("g", "t", proper=True),
        r.mc_rw("g", "t", DATA, proper=True),
        [np.diag(STEP.sum(axis=1)), -STEP],
    ),
    (pm.RandomWalk("g", "t", 2), r.mc_rw("g", "t", DATA, 2), [second_differences()]),
    (pm.InverseDistance("g", "t"), r.mc_dist("g", "t", DATA), [(SAME - UNIT) / np.maximum(LAG, 1)]),
    (
        pm.InverseDistance("g", ["t", "x"], "manhattan"),
        r.mc_dist("g", ["t", "x"], DATA, "manhattan"),
        [(SAME - UNIT) / (LAG + abs(X[:, None] - X) + UNIT)],
    ),
    (pm.Unstructured("g"), r.mc_ns("g", DATA), occasions(DATA.groupby("g").cumcount().to_numpy())),
    (pm.Unstructured("g", "t"), None, occasions(T)),
    (pm.Heteroscedastic("~ x"), r.mc_dglm("~ x", "g", DATA), [UNIT, np.diag(X)]),
    (
        pm.CAR(NEIGHBOURS),
        r.mc_car([[j + 1 for j in row] or [0] for row in NEIGHBOURS]),
        [np.diag(STEP.sum(axis=1)), -STEP],
    ),
    (pm.CAR(sparse.csr_array(STEP), intrinsic=True), None, [np.diag(STEP.sum(axis=1)) - STEP]),
    (
        pm.Twin("pair", "zyg", "ADE"),
        r.mc_twin("pair", "twin", "zyg", structure="ADE", data=DATA),
        [UNIT, UNIT + TWINS * (1 - DZ / 2), UNIT + TWINS * (1 - 3 * DZ / 4)],
    ),
    (
        pm.Known({"a": UNIT, "b": np.diag(DZ * 1.0)})
        + pm.Known([TWINS, sparse.coo_array(TWINS * DZ)]),
        r.mc_twin("pair", "twin", "zyg", structure="flex", data=DATA),
        [UNIT, np.diag(DZ), TWINS, TWINS * DZ],
    ),
]


@pytest.mark.parametrize(("structure", "built", "expected"), CASES, ids=[repr(c[0]) for c in CASES])
def test_matrices(structure, built, expected):
    assert_allclose(dense(structure), np.array(expected, dtype=float), atol=1e-12)
    if built is not None:
        assert_allclose([z.toarray() for z in built], np.array(expected, dtype=float), atol=1e-12)


def test_a_gap_in_a_random_walk_marginalises_the_missing_time():
    (whole,) = dense(pm.RandomWalk(None, "t"), pd.DataFrame({"t": [10, 20, 30, 40]}))
    (gapped,) = dense(pm.RandomWalk(None, "t"), pd.DataFrame({"t": [10, 20, 40]}))
    rest = whole - np.outer(whole[2], whole[2]) / whole[2, 2]
    assert_allclose(gapped, rest[np.ix_([0, 1, 3], [0, 1, 3])])


def test_a_dropped_row_does_not_shift_the_occasions(trial):
    trial.loc[[1, 8], "level"] = np.nan
    fits = [
        pm.mcglm("level ~ x", trial, structure=pm.Identity() + pm.Unstructured("subject", time))
        for time in (None, "time")
    ]
    assert_allclose(fits[0].params, fits[1].params)
    assert fits[1].params.index[-1] == "tau(time 3, 4)"


def test_given_matrices_lose_the_dropped_rows(trial):
    trial.loc[[1, 8], "x"] = np.nan
    matrices = r.mc_id(trial) + r.mc_mixed("~ 0 + factor(subject) / x", trial)
    native = pm.mcglm(
        "level ~ x", trial, structure=pm.Identity() + pm.RandomEffects("subject", "x")
    )
    assert_allclose(r.mcglm(["level ~ x"], [matrices], data=trial).params, native.params, rtol=1e-6)
    with pytest.raises(pm.InputError, match="missing or infinite in row 1"):
        r.mcglm(["level ~ 1"], [matrices], data=trial)


def test_any_column_can_name_groups(trial):
    expected = pm.mcglm("level ~ x", trial, structure=pm.Identity() + pm.RandomEffects("subject"))
    for ids in (trial["subject"] + 2**60, pd.to_datetime(trial["subject"], unit="D")):
        structure = pm.Identity() + pm.RandomEffects("my id")
        fit = pm.mcglm("level ~ x", trial.assign(**{"my id": ids}), structure=structure)
        assert_allclose(fit.params, expected.params)
