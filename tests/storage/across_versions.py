"""Save fits under one set of dependencies, and open them under another. .ci/run does both ways.

python -m tests.storage.across_versions write|check FOLDER
"""

import datetime
import decimal
import json
import pickle
import sys
import warnings
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import pymcglm as pm
from tests.fixtures import format1

FUNCTIONS = {"cube": format1.cube}


def odd_data():
    """A column of each type that pandas has."""
    data = format1._data()
    for group in ("id %/% 2", "10 * school + room", "school+room", "room + n"):
        data[group] = data.eval(group.replace("%/%", "//"))  # no longer arithmetic as a group
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(data["id"], "D")
    gaps = data.index % 9 == 4
    return data.assign(
        text=data["a"].where(~gaps),
        string=data["a"].where(~gaps).astype("string"),
        boxed=data["a"].astype(object),
        codes=pd.Categorical(data.index % 7 % 3 + 1, [3, 1, 2, 9]),
        bins=pd.cut(data["x"], 3),
        nullable=data["t"].astype("Int64").mask(gaps),
        maybe=data["flag"].astype("boolean").mask(gaps),
        arrow=data["x"].astype("double[pyarrow]"),
        day=days,
        zoned=days.dt.tz_localize("America/Sao_Paulo"),
        week=days.dt.to_period("W"),
        wait=days - days[0],
        date=[datetime.date(2024, 1, 1 + k) for k in data["id"]],
        money=[decimal.Decimal(k) / 10 for k in data["count"].tolist()],
        mixed=[[1, "1", 2.5, None, True, (1, 2)][k % 6] for k in data["id"]],
        long=[2**70 + k for k in data["id"].tolist()],
    )


def wide_fit():
    """Enough responses to be stored without its covariance."""
    rng = np.random.default_rng(3)
    wide = pd.DataFrame(rng.poisson(8, (60, 23))).add_prefix("y")
    formula, wide["a"] = f"cbind({', '.join(wide)}) ~ a", list("pqr") * 20
    return pm.mcglm(formula, wide, link="log", variance="tweedie")


def fits():
    data = odd_data()
    yield from format1._fits(data)
    for group in ("day", "zoned", "week", "wait", "date", "long", "mixed"):
        formula = "y ~ text + codes + bins + nullable + maybe + arrow + money"
        structure = pm.Identity() + pm.RandomEffects(group)
        yield group, pm.mcglm(formula, data.set_index(["a", "id"]), structure=structure)
    gappy = data.assign(
        z=data["z"].mask(data.index % 5 == 0), visit=data["day"] + pd.to_timedelta(data["t"], "D")
    )
    serial = pm.mcglm("cbind(y, z) ~ x + ar1(visit | id)", gappy, missing="available")
    yield "serial", serial.with_cov("kr")
    yield "visits", pm.mcglm("y ~ x + csh(t | id)", data)
    yield "family", pm.mcglm("count ~ a", data, family="poisson", fixed={"tau11": 1})
    yield "empty_cell", pm.mcglm("y ~ a * flag", data[data["flag"] | (data["a"] != "Drug")])
    yield "wide", wide_fit()
    lazy = dd.from_pandas(data[["y", "z", "x", "a", "id"]], 3)
    grouped = pm.Identity() + pm.RandomEffects("id")
    yield "dask", pm.mcglm("cbind(y, z) ~ poly(x, 2) + a", lazy, structure=grouped).with_cov("cr2")


def readings(name, fit):
    if name not in ("dask", "wide"):
        return format1.readings(fit)
    tables = fit.manova().frame, fit.pairwise("a").frame, fit.tidy()
    numbers = np.concatenate([table.select_dtypes("number").to_numpy().ravel() for table in tables])
    return {"text": " ".join(fit.params.index), "numbers": numbers.tolist()}


def write(folder, named_fits):
    folder.mkdir()
    expected = {}
    for name, fit in named_fits:
        fit.save(folder / f"{name}.mcglm")
        expected[name] = readings(name, fit)
        if name in ("day", "two", "type2"):
            (folder / f"{name}.pickle").write_bytes(pickle.dumps((fit, fit.anova())))
    (folder / "readings.json").write_text(json.dumps(expected))


def check(folder):
    """The folder may be a zipfile.Path."""
    expected = json.loads((folder / "readings.json").read_text())
    for name, before in expected.items():
        opened = [pm.load((folder / f"{name}.mcglm").read_bytes(), FUNCTIONS)]
        if (pickled := folder / f"{name}.pickle").exists():
            fit, table = pickle.loads(pickled.read_bytes())
            assert_allclose(table.frame["statistic"], fit.anova().frame["statistic"], rtol=1e-7)
            opened.append(fit)
        for now in (readings(name, fit) for fit in opened):
            assert now["text"] == before["text"], name
            assert_allclose(now["numbers"], before["numbers"], rtol=1e-7, atol=1e-10, err_msg=name)
    return len(expected)


if __name__ == "__main__":
    warnings.simplefilter("ignore", pm.FitWarning)
    if sys.argv[1] == "write":
        write(Path(sys.argv[2]), fits())
    else:
        print(f"{check(Path(sys.argv[2]))} saved fits open under pandas {pd.__version__}.")
