"""Each way in which a partition could see something other than the whole table."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import pymcglm as pm
from pymcglm import Identity, InputError, RandomEffects, mcglm
from pymcglm.partitioned import batched, grouping, sample

GROUPED = Identity() + RandomEffects("subject")


@pytest.fixture(autouse=True)
def _in_this_process_with_a_small_sample(monkeypatch):
    monkeypatch.setattr(sample, "_ORDINARY_ROWS", 20)
    monkeypatch.setattr(sample, "_ROWS_PER_CELL", 1)
    with dask.config.set(scheduler="synchronous"):
        yield


def joined(pieces):
    parts = [dask.delayed(piece) for piece in pieces]
    return dd.from_delayed(parts, meta=pieces[0].iloc[:0], verify_meta=False)


def by(data, column):
    return [piece for _, piece in data.groupby(column)]


def assert_same(ours, theirs):
    pd.testing.assert_frame_equal(ours.tidy(), theirs.tidy(), rtol=1e-6, atol=1e-8)


def check(formula, frame, data, **keywords):
    fits = [mcglm(formula, each, **keywords) for each in (frame, data)]
    assert_same(*fits)
    return fits


def test_subjects_in_two_parquet_files_are_whole_on_the_workers(trial, tmp_path):
    for late, piece in trial.groupby(trial["time"] > 2):
        piece.to_parquet(tmp_path / f"{late}.parquet", index=False)
    frame = dd.read_parquet(tmp_path)
    ours, theirs = check("level ~ . - subject - hits", frame, frame.compute(), structure=GROUPED)
    held = ours._fitted.batched.parts.map(lambda p: set(p.model.evaluator.frame["subject"]))
    assert sorted(each for part in held.gather() for each in part) == list(range(40))
    # The files' indexes repeat, so only the order matches residuals to rows.
    pd.testing.assert_frame_equal(ours.residuals().compute(), theirs.residuals(), atol=1e-6)
    fits = check("level ~ arm", frame, trial)
    assert_same(*(fit.with_cov("robust", "subject") for fit in fits))


def test_a_split_group_is_found_on_the_workers(trial, monkeypatch):
    def unshuffled(frame, key, *_):
        return frame, grouping.Placement(key)

    monkeypatch.setattr(batched, "keep_together", unshuffled)
    frame = joined(by(trial, trial["time"] > 2))
    with pytest.raises(InputError, match="split a group"):
        mcglm("level ~ x", frame, structure=GROUPED)
    with pytest.raises(InputError, match="clusters of 'subject' split"):
        mcglm("level ~ x", frame).with_cov("robust", "subject")


def test_a_function_inside_a_factor_learns_from_every_row(trial):
    data = trial.assign(k=trial["count"] ** 2)
    assert data["k"].median() != np.median(data["k"].unique())
    check("level ~ factor(k > median(k))", joined(by(data, "time")), data)


@pytest.mark.parametrize(
    "term", ["own(x)", "own(time)", "above(x)", "before(x)", "I(time %in% count)"]
)
def test_a_value_that_depends_on_other_rows_is_refused(term, trial):
    functions = {
        "own": lambda x: x - x.mean(),
        "above": lambda x: x > np.median(x),
        "before": lambda x: np.roll(x, 1),
    }
    data = trial.assign(count=trial["count"].where(trial["count"] != 2, 0))
    frame = joined(by(data, "time"))
    with pytest.raises(InputError, match="depends on the other rows"):
        mcglm(f"level ~ {term}", frame, functions=functions)
    with pytest.raises(InputError, match="depends on the other rows"):
        mcglm(f"level ~ {term}", data, functions=functions).predict(frame)


def with_own_categories(data, chains):
    grades = pd.CategoricalDtype(["low", "mid", "high"], ordered=True)
    pieces = [
        piece.assign(grade=pd.Categorical(np.resize(chain, len(piece)), chain, ordered=True))
        for piece, chain in zip(by(data, "sex"), chains, strict=True)
    ]
    return joined(pieces), pd.concat(pieces).astype({"grade": grades})


def test_ordered_categories_that_differ(trial):
    check("level ~ grade", *with_own_categories(trial, [["mid", "high"], ["low", "mid"]]))
    for chains in (["low", "mid"], ["high"]), (["low", "mid"], ["mid", "low", "high"]):
        with pytest.raises(InputError, match="different ordered categories"):
            mcglm("level ~ grade", with_own_categories(trial, chains)[0])


def test_unknown_categories(trial):
    frame = joined(by(trial, "arm")[::-1]).astype({"arm": "category"})
    check("level ~ arm", frame, trial.astype({"arm": "category"}))


def test_objects_that_dask_made_text(trial):
    data = trial.assign(flag=trial["x"] > 0, code=trial["time"].astype(str))
    data = data.astype(dict.fromkeys(["size", "x", "flag"], object))
    data.loc[3, "size"] = data.loc[5, "x"] = data.loc[7, "flag"] = None
    for frame in dd.from_pandas(data, npartitions=3), joined(by(data, data.index // 80)):
        ours, theirs = check("level ~ size + x + flag + code", frame, data)
        pd.testing.assert_frame_equal(ours.predict(frame).compute(), theirs.predict(data))
    check("level ~ size", frame.assign(size=frame["code"]), data.assign(size=data["code"]))


def test_a_group_that_is_the_index(trial):
    data = trial.set_index("subject")
    for each in data, dd.from_pandas(data, npartitions=3):
        with pytest.raises(InputError, match="column 'subject'"):
            mcglm("level ~ x", each, structure=GROUPED)
    data = trial.set_index("subject", drop=False)
    check("level ~ x", joined(by(data, "time")), data, structure=GROUPED)


def test_a_group_with_another_type_in_each_partition(trial):
    pieces = by(trial, "time")
    pieces[1] = pieces[1].assign(subject=pieces[1]["subject"].where(lambda s: s != 3))
    pieces[2] = pieces[2].assign(subject=None)
    data = pd.concat([piece.astype({"subject": float}) for piece in pieces])
    check("level ~ x", joined(pieces), data, structure=GROUPED)


def test_csv_whose_types_were_guessed_wrong(trial, tmp_path):
    trial.to_csv(tmp_path / "1.csv")
    trial.assign(size=np.nan).to_csv(tmp_path / "2.csv")
    with pytest.raises(InputError, match=r"read_csv\(dtype"):
        mcglm("level ~ size", dd.read_csv(str(tmp_path / "*.csv")))


def test_time_steps_and_pairs_that_one_subject_has(trial):
    data = trial.assign(day=3 * trial["time"] - 2 * (trial.index == 71))
    frame = joined(by(data, data["subject"] // 14))
    walk = Identity() + pm.RandomWalk("subject", "day")
    check("level ~ x", frame, data, structure=walk, covariance="inverse")
    fits = check("level ~ x", frame, data)
    tests = [fit.score_test(pm.MovingAverage("subject", "day")).frame for fit in fits]
    pd.testing.assert_frame_equal(*tests)


def test_a_dropped_row_without_a_cluster_keeps_its_occasion(trial):
    data = trial.assign(site=trial["subject"] % 8).astype({"site": float, "level": float})
    data.loc[[1, 40, 82], ["site", "level"]] = np.nan
    structure = Identity() + pm.Unstructured("subject")
    fits = check("level ~ x", joined(by(data, "time")), data, structure=structure)
    assert_same(*(fit.with_cov("robust", "site") for fit in fits))
    with pytest.raises(InputError, match="clusters of 'time' split"):
        fits[0].with_cov("robust", "time")


def test_weights_are_scaled_by_the_mean_of_the_whole_table(trial):
    data = trial.assign(w=trial["subject"] ** 2 / 1e7, site=trial["subject"] // 5)
    frame, nested = joined(by(data, data["subject"] % 2)), RandomEffects("site/subject")
    check("level ~ x", frame, data, structure=GROUPED, weights="w")
    check("level ~ cut(x, 3)", frame, data, structure=Identity() + nested, weights="site / 3")
