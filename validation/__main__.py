"""The command line of the validation suite."""

import argparse
import sys
from pathlib import Path

from pymcglm.rcompat.bridge import MissingR
from validation.nist import check_all
from validation.outcomes import report
from validation.recorded import COMMITTED, check_folder


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        "python -m validation",
        description=(
            "Each command prints a table, and fails on a disagreement or if it compared nothing."
        ),
    )
    commands = parser.add_subparsers(dest="command", required=True)
    live = commands.add_parser("live", help="run the catalogue in R and in Python, through rpy2")
    live.add_argument("--seeds", type=int, default=5, help="rounds of random data and models")
    for name, about in [
        ("record", "save R's answers"),
        ("recorded", "check saved answers, without R"),
    ]:
        commands.add_parser(name, help=about).add_argument(
            "folder", nargs="?", type=Path, default=COMMITTED
        )
    commands.add_parser("nist", help="fit NIST's reference problems, with certified answers")
    studies = commands.add_parser("studies", help="run the seeded simulation studies")
    studies.add_argument(
        "names",
        nargs="*",
        help="calibration, cr2, kr, wald, ratio, missing, mean_lr, aubin, nonlinear, censored, "
        "rocha",
    )
    studies.add_argument("--runs", type=int, help="in place of each study's own number")
    studies.add_argument(
        "--jobs", type=int, default=-1, help="joblib workers; by default, every core"
    )
    studies.add_argument(
        "--output", type=Path, default=Path("build/studies"), help="for tables and plots"
    )
    options = parser.parse_args(arguments)
    if options.command == "recorded":
        return report(check_folder(options.folder))
    if options.command == "nist":
        return report(check_all())
    if options.command == "studies":
        from validation.studies.run import run_studies

        return run_studies(options.names, options.runs, options.jobs, options.output)
    from validation.live import record, run_live

    try:
        return report(
            run_live(options.seeds) if options.command == "live" else record(options.folder)
        )
    except MissingR as error:
        print(error, file=sys.stderr)
        return 1


if __name__ == "__main__":
    sys.exit(main())
