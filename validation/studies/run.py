"""Run studies, print their tables, and save each as CSV with its plot."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from pymcglm import FitWarning
from pymcglm._errors import check_choice
from validation.studies import kenward_roger, likelihood, missing, ratio, wald
from validation.studies.study import Runner

STUDIES = (
    wald.STUDIES | kenward_roger.STUDIES | ratio.STUDIES | missing.STUDIES | likelihood.STUDIES
)


def run_studies(names: Sequence[str], runs: int | None, jobs: int | None, output: Path) -> int:
    """The status is 1 if a rate leaves its range or its known limit. Chance does, in few `runs`."""
    for name in names:
        check_choice("study", name, STUDIES)
    output.mkdir(parents=True, exist_ok=True)
    off = 0
    for name in names or STUDIES:
        study = STUDIES[name]
        runner = Runner(runs or study.runs, jobs)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)  # of the fits to placeholder responses
            table = pd.DataFrame(study.rows(runner))
        print(f"\n{name}: {study.title}; {runner.runs:,} runs in each row.\n")
        print(table.to_markdown(index=False, floatfmt=".4g"), flush=True)
        table.to_csv(output / f"{name}.csv", index=False, float_format="%.4g")
        study.plot(table).savefig(output / f"{name}.png", dpi=110)
        off += table["verdict"].str.startswith("OFF").sum()
    print(f"\nRates are percentages of the runs that gave a p-value. Files are in {output}.")
    print(f"{off} rows are OFF: outside their range, or away from their known limit.")
    return int(off > 0)
