"""Fit seeded, well-specified models untuned, and check the cause and advice of each failure.

Run `python -m validation.convergence`. Its exit status is 1 if under 99% converge, or if a failure
names a cause that is not true, or gives advice that does not work.
"""

import argparse
import sys
from dataclasses import dataclass

import joblib
import pandas as pd

import pymcglm as pm
from pymcglm._quiet import held_warnings
from pymcglm._threads import one_thread
from validation.convergence_checks import advised, cause_is_true, follow
from validation.convergence_models import random_case

TARGET = 0.99


@dataclass(frozen=True)
class Verdict:
    seed: int
    rows: int
    iterations: int
    failure: str | None
    true_cause: bool = True
    advice_works: bool = True


def judge(seed: int) -> Verdict:
    case = random_case(seed)
    with one_thread(), held_warnings() as messages:
        try:
            fit = pm.mcglm(case.responses, case.data)
        except pm.InputError as error:  # the model is right, so no refusal can be
            return Verdict(seed, len(case.data), 0, str(error), true_cause=False)
        steps = len(fit.history) - 1
        if fit.converged:
            return Verdict(seed, len(case.data), steps, None)
        failure = messages[-1]
        works = all(follow(each, case.responses, case.data).converged for each in advised(failure))
        return Verdict(seed, fit.nobs, steps, failure, cause_is_true(failure, case, fit), works)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m validation.convergence", description=__doc__)
    parser.add_argument("--models", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0, help="of the first model")
    parser.add_argument("--jobs", type=int, default=-1, help="by default, every core")
    options = parser.parse_args(arguments)
    if options.models < 1 or options.seed < 0:
        parser.error("--models must be at least 1, and --seed at least 0")
    seeds = range(options.seed, options.seed + options.models)
    frame = pd.DataFrame(joblib.Parallel(options.jobs)(map(joblib.delayed(judge), seeds)))
    frame["converged"] = frame["failure"].isna()
    failed = frame[~frame["converged"]]
    for row in failed.itertuples():
        cause = "true" if row.true_cause else "NOT TRUE"
        advice = "works" if row.advice_works else "FAILS"
        print(f"Seed {row.seed}, {row.rows} rows, {row.iterations} iterations. {row.failure}")
        print(f"  The cause is {cause}, and the advice {advice}.")
    by_size = frame.groupby(pd.cut(frame["rows"], [19, 49, 99, 299, 800]), observed=True)
    table = by_size.agg(
        models=("seed", "size"), converged=("converged", "sum"), iterations=("iterations", "median")
    )
    share = frame["converged"].mean()
    print(f"{table}\n{len(frame) - len(failed):,} of {len(frame):,} converged: {share:.2%}.")
    return int(share < TARGET or not (frame["true_cause"] & frame["advice_works"]).all())


if __name__ == "__main__":
    sys.exit(main())
