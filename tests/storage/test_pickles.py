"""What users saved keeps opening, and a fit that cannot be rebuilt as it was does not open.

Never write a fixture again: add one for each new format.
"""

import json
import pickle
import zipfile

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pymcglm import Identity, InputError, RandomEffects, mcglm, symmetric
from pymcglm.design import values
from tests.conftest import FIXTURES
from tests.fixtures import format1
from tests.storage import across_versions

with zipfile.ZipFile(format1.ARCHIVE) as archive:
    READINGS = json.loads(archive.read("readings.json"))
    PICKLES = {name: archive.read(f"{name}.pickle") for name in READINGS}
MISREAD = {
    "quotient", "computed", "distance", "cr3", "type2_sum", "doses",
    "formula2", "formula3", "formula5", "formula6", "formula7",
}  # fmt: skip
GROUPED = Identity() + RandomEffects("subject")


def test_fits_saved_in_format_1_open_with_their_numbers():
    saved = pickle.loads((FIXTURES / "format1.pickle").read_bytes())
    assert len(saved) == 3
    for fit, estimates, errors in saved:
        assert_allclose(fit.params, estimates, rtol=1e-9)
        assert_allclose(fit.bse, errors, rtol=1e-7)
        assert len(fit.residuals()) == fit.nobs


@pytest.mark.parametrize("name", READINGS)
def test_format_1_opens_as_it_was_and_can_be_stored_again(name):
    opened = pickle.loads(PICKLES[name])
    for each in (opened, pickle.loads(pickle.dumps(opened))):
        now = format1.readings(each)
        assert now["text"] == READINGS[name]["text"]
        assert_allclose(now["numbers"], READINGS[name]["numbers"], rtol=1e-7, atol=1e-10)
    if hasattr(opened, "params"):
        assert ("misread" in str(opened.anova())) == (name in MISREAD)


@pytest.mark.filterwarnings("ignore::pymcglm.FitWarning")
def test_format_2_opens_as_it_was():
    """Some of what across_versions wrote, under the oldest dependencies."""
    assert across_versions.check(zipfile.Path(FIXTURES / "format2.zip")) == 12


@pytest.mark.filterwarnings("ignore::pymcglm.FitWarning")
def test_format_3_opens_as_it_was():
    assert across_versions.check(zipfile.Path(FIXTURES / "format3.zip")) == 1


def test_an_old_fit_reads_a_new_group_by_todays_rules():
    with pytest.raises(InputError, match="cannot hold"):
        pickle.loads(PICKLES["identity"]).with_cov("robust", "school + room")


@pytest.mark.parametrize("edited", [np.tanh, lambda x: 2 * x**3, lambda x: x**3 + 1])
def test_format_1_does_not_open_with_an_edited_function(edited, monkeypatch):
    monkeypatch.setattr(format1, "cube", edited)
    with pytest.raises(InputError, match="no longer solve"):
        pickle.loads(PICKLES["formula15"])


@pytest.mark.parametrize("fit", [mcglm, symmetric])
@pytest.mark.parametrize(
    "formula", ["level ~ cube(x)", "cube(level) ~ x", "x ~ offset(cube(time))"]
)
@pytest.mark.parametrize("edited", [np.tanh, lambda x: x**3 * (1 + 1e-7), lambda x: x**3 + 1])
def test_a_fit_does_not_open_with_an_edited_function(fit, formula, edited, trial, monkeypatch):
    stored = pickle.dumps(fit(formula, trial, functions={"cube": format1.cube}))
    assert pickle.loads(stored).converged
    monkeypatch.setattr(format1, "cube", edited)
    with pytest.raises(InputError, match=r"cannot be opened: '.*cube.*' now has other values"):
        pickle.loads(stored)


@pytest.mark.parametrize("fit", [mcglm, symmetric])
def test_a_fit_does_not_open_with_its_levels_in_another_order(fit, trial, monkeypatch):
    stored = pickle.dumps(fit("level ~ arm", trial))
    monkeypatch.setattr(values, "collation_key", str)
    with pytest.raises(InputError, match="parameters are now"):
        pickle.loads(stored)


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data.assign(level=data["level"] + 1e-9 * (data.index == 3)),
        lambda data: data.assign(subject=data["subject"].to_numpy()[::-1] // 2),
        lambda data: data.assign(site=data["subject"] % 5),
        lambda data: data.iloc[4:],
    ],
)
def test_a_dask_fit_does_not_open_on_changed_files(change, trial, tmp_path):
    path, trial = tmp_path / "trial.csv", trial.assign(site=trial["subject"] // 4)
    trial.to_csv(path, index=False)
    fit = mcglm("level ~ scale(x) + arm", dd.read_csv(path), structure=GROUPED)
    stored = pickle.dumps(fit := fit.with_cov("robust", "site"))
    pd.testing.assert_frame_equal(pickle.loads(stored).tidy(), fit.tidy())
    change(trial).to_csv(path, index=False)
    with pytest.raises(InputError, match="cannot be opened"):
        pickle.loads(stored)
