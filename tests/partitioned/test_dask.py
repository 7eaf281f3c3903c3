"""A fit to Dask partitions equals the fit in memory."""

import contextlib
import pickle

import dask
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import pymcglm as pm
from pymcglm import Identity, InputError, RandomEffects, Response, mcglm
from pymcglm.moments.solver import fit as fitting
from pymcglm.partitioned import sample

GROUPED = Identity() + RandomEffects("subject")
RESPONSES = [
    Response(
        "count ~ poly(x, 2) + arm + factor(time)", "log", "tweedie", "estimate", offset="log(size)"
    ),
    "level ~ scale(x) * arm",
]


@pytest.fixture(autouse=True)
def _a_sample_smaller_than_the_data(monkeypatch):
    monkeypatch.setattr(sample, "_ORDINARY_ROWS", 40)
    monkeypatch.setattr(sample, "_ROWS_PER_CELL", 2)


@pytest.fixture
def data(trial):
    # Sorted so that groups span partitions, and no partition sees every time.
    trial.loc[[3, 50], "level"] = np.nan
    return trial.assign(site=trial["subject"] // 4, w=1.5 + trial["subject"] % 3).sort_values(
        ["time", "arm"]
    )


def split(data, count=4):
    return dd.from_pandas(data, npartitions=count, sort=False)


def assert_same(ours, theirs):
    frames = [getattr(each, "frame", each) for each in (ours, theirs)]
    pd.testing.assert_frame_equal(*frames, rtol=1e-8, atol=1e-10)


def both(responses, data, **keywords):
    return [mcglm(responses, each, tol=1e-11, **keywords) for each in (split(data), data)]


@pytest.fixture
def in_this_process():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.mark.usefixtures("in_this_process")
class TestWithoutACluster:
    def test_estimates_and_every_test(self, data):
        fits = both(RESPONSES, data, structure=GROUPED)
        assert len(fits[0]._fitted.batched.model.rows) < fits[0].nobs
        assert (fits[0].nobs, fits[0].n_dropped) == (158, 2)
        for table in [
            lambda fit: fit.tidy(),
            lambda fit: fit.anova(3, test="F"),
            lambda fit: fit.manova(),
            lambda fit: fit.marginal_means("arm"),
            lambda fit: fit.with_cov("cr2", "site").pairwise("arm", joint=True),
            lambda fit: fit.with_cov("cr3").anova(),
            lambda fit: fit.score_test(["sex", pm.MovingAverage("subject", "time")], joint=True),
            lambda fit: pm.compare(fit),
            lambda fit: pickle.loads(pickle.dumps(fit)).tidy(),
        ]:
            assert_same(*map(table, fits))

    def test_rows_stay_lazy(self, data):
        ours, theirs = both(RESPONSES, data, structure=GROUPED)
        for rows in (lambda fit: fit.fittedvalues, lambda fit: fit.residuals("whitened")):
            assert isinstance(rows(ours), dd.DataFrame)
            assert_same(rows(ours).compute().sort_index(), rows(theirs).sort_index())
        assert_same(ours.predict().compute(), theirs.predict(data))

    @pytest.mark.parametrize(
        "keywords",
        [
            {
                "structure": pm.Heteroscedastic("~ arm") + pm.Unstructured("subject"),
                "convention": "r",
            },
            {"structure": GROUPED + RandomEffects("subject", "x", intercept=False), "weights": "w"},
            {"structure": pm.RandomWalk("subject", "time", proper=True), "covariance": "inverse"},
        ],
        ids=["unstructured", "slopes", "walk"],
    )
    @pytest.mark.filterwarnings("ignore:R's convention")
    def test_structures(self, keywords, data):
        assert_same(*(fit.tidy() for fit in both("cbind(level, hits) ~ x", data, **keywords)))

    def test_independent_rows_a_rare_level_and_an_empty_partition(self, data):
        data = data.assign(arm=np.where(np.arange(160) > 157, "rare", data["arm"]))
        data.iloc[:40, data.columns.get_loc("x")] = np.nan
        fits = both("cbind(level, hits) ~ arm + bs(x, 4)", data)
        assert_same(*(fit.manova(test="Wilks") for fit in fits))
        assert_same(*(fit.with_cov("robust", "subject").tidy() for fit in fits))

    def test_separation_is_judged_on_all_the_rows(self, data):
        high = (data["x"] > 0).to_numpy().copy()
        with pytest.warns(pm.ConvergenceWarning, match="separation"):
            mcglm("high ~ x", split(data.assign(high=high)))
        high[np.argsort(np.abs(data["x"].to_numpy() - 0.3))[0]] = False
        fits = both("high ~ x", data.assign(high=high))
        assert_allclose(fits[0].params, fits[1].params, rtol=1e-7)

    @pytest.mark.parametrize(
        ("keywords", "message"),
        [
            ({"structure": pm.Known(np.eye(160))}, "does not split into blocks"),
            ({"structure": GROUPED + RandomEffects("time")}, "may cross"),
            ({"weights": np.ones(160)}, "as columns' names"),
            ({"variance": "binomialP"}, "outside"),
        ],
    )
    def test_refusals(self, keywords, message, data):
        with pytest.raises(InputError, match=message):
            mcglm("level ~ x", split(data), **keywords)


@pytest.mark.slow
def test_on_a_cluster_that_loses_a_worker(data, monkeypatch):
    expected = mcglm(RESPONSES, data, structure=GROUPED, tol=1e-11)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options, silence_logs=50) as cluster, Client(cluster) as client:
        pilot = mcglm("level ~ x", data)
        with joblib.parallel_config(backend="dask"):
            there = pm.power_analysis(pilot, "x = 1", draws=40)
        assert_same(there, pm.power_analysis(pilot, "x = 1", draws=40))
        stopped = []

        @contextlib.contextmanager
        def stop_a_worker_mid_fit(progress):
            def report(distance):
                if not stopped:
                    held = client.has_what()
                    stopped.append(max(held, key=lambda worker: len(held[worker])))
                    assert held[stopped[0]]
                    nanny = next(
                        n for n in cluster.workers.values() if n.worker_address == stopped[0]
                    )
                    client.sync(nanny.close)

            yield report

        monkeypatch.setattr(fitting, "iteration_bar", stop_a_worker_mid_fit)
        fit = mcglm(RESPONSES, split(data), structure=GROUPED, tol=1e-11)
        assert stopped[0] not in client.nthreads()
        assert_same(fit.tidy(), expected.tidy())
        assert sum(client.nbytes(summary=False).values()) > data.memory_usage().sum()
