"""Run the catalogue in R and in Python; and save R's answers."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

import pymcglm as pm
from pymcglm import rcompat
from pymcglm.rcompat.bridge import RSession
from pymcglm.rcompat.for_r import starts_for_r
from validation import catalogue, our_mcglm, simulated
from validation.awkward import awkward_fits
from validation.outcomes import Outcome, compare_results, not_run
from validation.peers import designs, predictions
from validation.peers.comparisons import check_comparisons
from validation.peers.kenward_roger import check_kenward_roger
from validation.peers.linear import check_peers
from validation.peers.r_data import package_data
from validation.peers.ratio import check_ratios
from validation.recorded import check_likelihood, check_mcglm
from validation.saved import Case, write_case

REFERENCE_VERSION = "0.8.0"


def start_r(*more: str) -> RSession:
    return RSession((Path(__file__).parent / "r_side.R").read_text(encoding="utf-8"), *more)


def _run_mcglm(
    session: RSession, name: str, case: Case, data: pd.DataFrame
) -> tuple[Outcome, Case]:
    has_tables = bool(session.version("htmcglm"))
    wanted = [key for key in catalogue.wanted_results(case) if has_tables or key not in _HTMCGLM]
    starts = starts_for_r(our_mcglm.fit_call(case["call"], data)._fitted)
    answer = session.call("run_case", data, case["call"], case["checks"], wanted, starts)
    if "error" in answer:
        return not_run(name, f"R did not converge: {answer['error']}"), case
    stopped = [
        key
        for key, value in answer["results"].items()
        if isinstance(value, dict) and "error" in value
    ]
    results = {key: value for key, value in answer["results"].items() if key not in stopped}
    versions = {"R": session.version("base")} | {
        p: session.version(p) for p in ("mcglm", "htmcglm")
    }
    case = case | {"results": {"versions": versions} | results}
    outcome = check_mcglm(name, case, data)
    remarks = [outcome.remark, *(f"not run: R stopped in {key}" for key in stopped)]
    remarks += ["R needed our start"] * (answer["start"] > 1) + ["not run: htmcglm"] * (
        not has_tables
    )
    return replace(outcome, remark="; ".join(remarks)), case


_HTMCGLM = {
    *(
        f"mc_{table}_{kind}"
        for table in ("anova", "manova")
        for kind in ("I", "II", "III", "dispersion")
    ),
    "mc_multcomp",
    "mc_mult_multcomp",
    "mc_linear_hypothesis",
}


def _completing_data(session: RSession) -> Outcome:
    data = simulated.trial()[["subject", "time", "level"]][:16].drop([1, 6, 15])
    whole = rcompat.mc_complete_data(data, "subject", "time", range(1, 5))
    matrices = rcompat.mc_remove_na(rcompat.mc_ma("subject", "time", whole), whole["level"].isna())
    data = data.assign(subject=data["subject"].cat.remove_unused_categories())
    ours = {"tables": lambda: [whole["level"].tolist(), matrices[0].toarray().tolist()]}
    return compare_results(
        "mcglm/complete_data", {"tables": session.call("completed", data)}, ours, lambda key: 0
    )


def _crosschecks() -> Iterator[Outcome]:
    for name, fit in awkward_fits().items():
        table = rcompat.crosscheck(fit())
        verdict = "agrees" if table.passed else "DISAGREES"
        yield Outcome(f"crosscheck/{name}", verdict, len(table.frame), remark=table.notes[0])


def run_live(seeds: int) -> Iterator[Outcome]:
    session = start_r(designs.R_SOURCE + predictions.R_SOURCE)
    yield from designs.check_designs(session)
    yield from predictions.check_predictions(session)
    yield from check_peers(session, seeds)
    yield from check_ratios(seeds)
    yield from check_kenward_roger(session, seeds)
    yield from check_comparisons(seeds)
    cases: dict[str, tuple[Case, Any]] = {}
    for name, case in (catalogue.own_models() | catalogue.package_models()).items():
        cases[name] = case, None
    cases |= {f"random_{seed}": catalogue.random_model(seed) for seed in range(4 * seeds)}
    if not session.version("mcglm"):
        yield from (not_run(f"mcglm/{name}", "the R package mcglm is missing") for name in cases)
        return
    for name, (case, data) in cases.items():
        package, _, _ = case["data"].rpartition("::")
        if package and not session.version(package):
            yield not_run(f"mcglm/{name}", f"the R package {package} is missing")
            continue
        if data is None:
            data = (
                package_data(session, case["data"]) if package else catalogue.DATA[case["data"]]()
            )
        yield _run_mcglm(session, f"mcglm/{name}", case, data)[0]
    yield _completing_data(session)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pm.FitWarning)
        yield from _crosschecks()


def record(folder: Path) -> Iterator[Outcome]:
    """Save R's answers, whether or not we agree with them."""
    session = start_r()
    for package in ("htmcglm", "survival"):
        session.require(package)
    if (version := session.require("mcglm")) != REFERENCE_VERSION:
        raise SystemExit(
            f"Answers are recorded from mcglm {REFERENCE_VERSION}, but R has {version}."
        )
    for name, case in catalogue.own_models().items():
        data = catalogue.DATA[case["data"]]()
        outcome, case = _run_mcglm(session, f"mcglm/{name}", case, data)
        if "results" in case:
            write_case(folder, "mcglm", name, case, data)
        yield outcome
    for name, (case, right, sources) in catalogue.survival_models().items():
        data = catalogue.DATA[case["data"]]()
        theirs = session.call(
            "by_survival", data.assign(**{k: data[v] for k, v in sources.items()}), right
        )
        versions = {"R": session.version("base"), "survival": session.version("survival")}
        case = case | {"results": {"versions": versions} | theirs}
        write_case(folder, "likelihood", name, case, data)
        yield check_likelihood(f"likelihood/{name}", case, data)
