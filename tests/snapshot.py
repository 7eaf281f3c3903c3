"""Print seeded fits, tables, reports and messages to the last digit, to diff around a clean-up.

python -m tests.snapshot > before.txt
"""

import hashlib
import re
import tempfile
import warnings
from pathlib import Path

import dask
import dask.dataframe as dd
import pandas as pd

import pymcglm as pm
from tests.conftest import fault
from tests.fixtures import format1
from tests.storage.across_versions import odd_data

METHODS = {
    "tidy": {"test": "F"}, "summary": {}, "anova": {"type": 3}, "manova": {}, "predict": {},
    "residuals": {}, "pairwise": {"factor": "a"}, "marginal_means": {"factor": "a"},
    "anova_dispersion": {}, "correlation_test": {}, "score_test": {"add": "t"}, "bias": {},
    "lr_test": {"hypothesis": "beta11 = 0.5"}, "simulate": {"seed": 1}, "cov_params": {},
}  # fmt: skip


def show(label, make, *args, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pm.FitWarning)
        try:
            value = make(*args, **keywords)
        except pm.InputError as error:
            value = error
    frame = value.compute() if hasattr(value, "compute") else getattr(value, "frame", value)
    numbers = frame.to_csv() if isinstance(frame, pd.DataFrame | pd.Series) else ""
    text = "" if isinstance(value, pd.DataFrame | dd.DataFrame) else value
    print(f"## {label}", text, numbers, *(each.message for each in caught), sep="\n")


def report(fit, path):
    fit.report(path)
    text = path.read_text(encoding="utf-8")
    return re.sub(r"base64,[^\"]+", lambda image: hashlib.sha1(image[0].encode()).hexdigest(), text)


if __name__ == "__main__":
    dask.config.set(scheduler="synchronous")
    warnings.simplefilter("ignore", pm.FitWarning)
    data = odd_data()
    fits = dict(format1._fits(data))
    grouped = pm.Identity() + pm.RandomEffects("id")
    fits["dask"] = pm.mcglm(
        "cbind(y, z) ~ x + a", dd.from_pandas(format1._data(), 5), structure=grouped
    )
    counts = {"link": "log", "variance": "poisson_tweedie", "power": "estimate", "correct": False}
    fits["failed"] = pm.mcglm("y ~ block + trt * log(t)", fault("underdispersed"), **counts)
    for name, fit in fits.items():
        for method in filter(lambda method: hasattr(fit, method), METHODS):
            show(f"{name}.{method}", getattr(fit, method), **METHODS[method])
    for name, table in format1._tables(fits).items():
        show(name, lambda same: same, table)
    with tempfile.TemporaryDirectory() as folder:
        for name in ("two", "type2", "dask", "failed"):
            show(f"{name}.report", report, fits[name], Path(folder) / "report.html")
