"""Check saved answers, without R."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from pymcglm import FitWarning, InputError
from pymcglm.rcompat.agreement import slack_for
from validation import our_likelihood, our_mcglm
from validation.outcomes import Outcome, compare_results
from validation.saved import Case, read_cases, read_data

COMMITTED = Path(__file__).parent / "answers"
_LIKELIHOOD_SLACK = 1e-7


def check_mcglm(name: str, case: Case, data: pd.DataFrame) -> Outcome:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # R's invalid variances are compared too
        return _check_mcglm(name, case, data)


def _check_mcglm(name: str, case: Case, data: pd.DataFrame) -> Outcome:
    """With the saved controls; then, if there are any, with no start and no control."""
    call, results = case["call"], case["results"]
    tuned = "control_algorithm" in call or "control_initial" in call
    fits = [our_mcglm.fit_call(call, data, controls) for controls in [True, False][: 1 + tuned]]
    if failed := [fit for fit in fits if not fit.converged]:
        return Outcome(name, "DISAGREES", remark=str(failed[0].summary()).splitlines()[1])
    ours = our_mcglm.quantities(fits[0], case, data) | {"untuned": fits[-1].params.tolist}
    theirs = results | (
        {"untuned": results["estimates"]} if tuned and "estimates" in results else {}
    )
    return compare_results(
        name,
        theirs,
        ours,
        lambda key: slack_for(key.replace("untuned", "estimates"), results, fits[0].bse),
    )


def check_likelihood(name: str, case: Case, data: pd.DataFrame) -> Outcome:
    ours = our_likelihood.quantities(our_likelihood.fit_call(case["call"], data), case)
    return compare_results(name, case["results"], ours, lambda key: _LIKELIHOOD_SLACK)


def check_folder(folder: Path) -> Iterator[Outcome]:
    for kind, check in (("mcglm", check_mcglm), ("likelihood", check_likelihood)):
        for name, case in read_cases(folder, kind).items():
            try:
                yield check(f"{kind}/{name}", case, read_data(folder, case["data"]))
            except (InputError, OSError) as error:
                yield Outcome(f"{kind}/{name}", "DISAGREES", remark=str(error))
