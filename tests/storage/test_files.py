"""A saved fit is data only, opens as it was, and is refused if it is not whole."""

import copy
import doctest
import hashlib
import io
import json
import pickle
import pickletools
import uuid
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymcglm as pm
from pymcglm import Identity, InputError, RandomEffects, _files, mcglm
from pymcglm.storage import archive
from tests.fixtures import format1
from tests.storage.across_versions import odd_data
from tests.storage.test_pickles import PICKLES


@pytest.fixture(scope="module")
def fit():
    return mcglm("time ~ poison", pm.datasets.load("poisons")[["time", "poison"]])


@pytest.fixture
def saved(fit, tmp_path):
    fit.save(tmp_path / "fit.mcglm")
    return tmp_path / "fit.mcglm"


def rewritten(path, change, digests=False):
    with zipfile.ZipFile(path) as source:
        members = {name: source.read(name) for name in source.namelist()}
    change(members)
    if digests:
        manifest = json.loads(members.pop("manifest.json"))
        manifest["sha256"] = {k: hashlib.sha256(v).hexdigest() for k, v in members.items()}
        members["manifest.json"] = json.dumps(manifest)
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as target:
        for name, content in members.items():
            target.writestr(name, content)
    return buffer.getvalue()


def replacing(member, old, new):
    def change(members):
        assert old in members[member]
        members[member] = members[member].replace(old, new)

    return change


@pytest.mark.parametrize(
    "index", [None, "a", "day", ["zoned", "codes"], "mixed"], ids=lambda index: str(index)
)
def test_every_type_of_column_and_index_comes_back(index):
    data = odd_data() if index is None else odd_data().set_index(index)
    data = pd.concat([data, data[["x"]], data[["y"]].set_axis([7], axis=1)], axis=1)
    data.attrs = {"notes": ["from a file"]}
    opened = pm.load(archive.pack(data, compress=True))
    pd.testing.assert_frame_equal(
        opened.drop(columns="mixed", errors="ignore"), data.drop(columns="mixed", errors="ignore")
    )
    assert repr(opened.reset_index()["mixed"].tolist()) == repr(
        data.reset_index()["mixed"].tolist()
    )
    assert opened.attrs == data.attrs


def test_any_object_can_name_a_saved_fits_groups(trial, tmp_path):
    ids = [uuid.UUID(int=k) for k in trial["subject"].tolist()]
    data = trial.assign(subject=ids, odd=[object()] * 160, phase=1j)
    fit = mcglm("level ~ x", data, structure=Identity() + RandomEffects("subject"))
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(pm.load(tmp_path / "fit").residuals(), fit.residuals())


def test_what_responses_share_stays_shared(trial):
    coding = {"arm": "contr.sum", "sex": np.array([[1], [-1]])}
    fit = mcglm(["level ~ arm", "count ~ sex"], trial, contrasts=coding, offset=trial["x"])
    pd.testing.assert_frame_equal(copy.deepcopy(fit).tidy(), fit.tidy())


@pytest.mark.parametrize("kind", [mcglm, pm.symmetric])
def test_functions_must_be_given_again(kind, trial, tmp_path):
    fit = kind("level ~ cube(x)", trial, functions={"cube": lambda x: x**3, "unused": abs})
    fit.save(path := tmp_path / "fit")
    with pytest.raises(InputError, match=r"function 'cube',.*functions=\{'cube'"):
        pm.load(path)
    with pytest.raises(InputError, match="other values"):
        pm.load(path, functions={"cube": np.square})
    assert_allclose(pm.load(path, functions={"cube": format1.cube}).predict(trial), fit.predict())


def test_a_failed_save_leaves_the_file_whole(fit, saved, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(_files.os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        fit.with_cov("robust").save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]
    for path in (saved.parent, saved.parent / "absent" / "fit"):
        with pytest.raises(InputError, match="Cannot write"):
            fit.save(path)


def test_a_truncated_or_damaged_file_never_gives_other_numbers(fit, saved):
    whole, rng = saved.read_bytes(), np.random.default_rng(0)
    for end in range(0, len(whole), 53):
        with pytest.raises(InputError, match=r"truncated|not a file that"):
            pm.load(whole[:end])
    refused = 0
    for at in rng.integers(len(whole), size=200):
        try:
            opened = pm.load(
                whole[:at] + bytes([whole[at] ^ 1 << rng.integers(8)]) + whole[at + 1 :]
            )
            assert opened.tidy().equals(
                fit.tidy()
            )  # the byte was a date, or a spare copy of a size
        except InputError:
            refused += 1
    assert refused > 100


@pytest.mark.parametrize(
    ("change", "digests", "cause"),
    [
        (replacing("tree.json", b"time ~ poison", b"time ~ 1"), False, "altered"),
        (lambda members: members.pop("parts/0"), False, "altered"),
        (replacing("manifest.json", b'"format": 2', b'"format": 3'), False, "newer pymcglm"),
        (replacing("tree.json", b"time ~ poison", b"time ~ 0 + poison"), True, "are now"),
        (replacing("tree.json", b'"theta"', b'"other"'), True, "altered"),
        (replacing("tree.json", b'"Response"', b'"os.system"'), True, "altered"),
    ],
)
def test_an_altered_or_newer_file_is_refused(change, digests, cause, saved):
    with pytest.raises(InputError, match=cause):
        pm.load(rewritten(saved, change, digests))


def test_loading_never_unpickles(fit, saved, tmp_path):
    class Marks:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    def plant(members):
        np.save(buffer := io.BytesIO(), np.array([Marks()]))
        members |= {k: buffer.getvalue() for k, v in members.items() if v[1:6] == b"NUMPY"}

    with pytest.raises(InputError, match="altered"):
        pm.load(rewritten(saved, plant, digests=True))
    with pytest.raises(InputError, match="It is a pickle"):
        pm.load(pickle.dumps(Marks()))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("name", [n for n in PICKLES if n.startswith(("table", "type", "two"))])
def test_new_pickles_name_only_public_paths(name):
    stream = pickle.dumps(pickle.loads(PICKLES[name]), protocol=3)
    named = {tuple(arg.split()) for op, arg, _ in pickletools.genops(stream) if op.name == "GLOBAL"}
    ours = {("pymcglm", name) for name in pm.__all__}
    assert named and named <= ours | {("_functools", "reduce"), ("_operator", "add")}


def test_the_examples_of_classes_with_a_public_path_run():
    runner = doctest.DocTestRunner()
    for name in pm.__all__:
        if getattr(named := getattr(pm, name), "__module__", "") == "pymcglm":
            for test in doctest.DocTestFinder().find(
                named, globs={n: getattr(pm, n) for n in pm.__all__}
            ):
                runner.run(test)
    assert runner.tries >= 3 and not runner.failures
