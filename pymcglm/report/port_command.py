"""`pymcglm port`: its flags, files and exit status. Nothing heavy is imported for --help."""

import argparse
import sys
from pathlib import Path
from typing import Any

from pymcglm._errors import InputError
from pymcglm._files import replace_file

DISAGREES, INCOMPLETE = 4, 5
_SAVED = (".rds", ".rdata", ".rda")
_WRITTEN = ("report.html", "report.md", "verdicts.csv", "analysis.py", "r-output.txt", "inputs")
_ABOUT = """Check an analysis made with R's mcglm and htmcglm, and port it to Python.

A script is RUN, unchanged, by Rscript from its own folder, with whatever else it does:
give only one that you trust. Each fit, test and table that it makes is repeated here.
A saved fit needs no R, and reading it runs no code.

FOLDER gets a report of the verdicts and of what changes under pymcglm's defaults, the
data, and analysis.py, which needs no R. The data preparation is not translated."""
_STATUS = f"""exit status:
  0  every result of R's agrees, or differs for a known reason
  {DISAGREES}  a disagreement
  {INCOMPLETE}  the script failed, there was nothing to check, or a result could not be checked"""


def add_port(commands: Any) -> None:
    port = commands.add_parser(
        "port",
        help="Run an R script, or read a saved fit; check it, and port it to Python.",
        description=_ABOUT,
        epilog=_STATUS,
        usage="pymcglm port SOURCE -o FOLDER [--force]",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    port.add_argument("source", metavar="SOURCE", help="an R script, or fits in .rds or .RData")
    port.add_argument("-o", "--output", metavar="FOLDER", required=True, help="where to write")
    port.add_argument("--force", action="store_true", help="replace the files of an earlier run")


def _check_free(folder: Path, force: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give -o a folder.")
    if not force and (taken := [name for name in _WRITTEN if (folder / name).exists()]):
        raise InputError(
            f"{folder} already has {', '.join(taken)}. Give another folder, or --force."
        )


def run_port(flags: dict[str, Any]) -> int:
    source, folder = Path(flags["source"]).expanduser(), Path(flags["output"]).expanduser()
    if not source.is_file():
        raise InputError(f"There is no file {source}.")
    if source.suffix.lower() in (".rmd", ".qmd", ".rnw"):
        raise InputError(f"{source} is a document. In R, knitr::purl() gives its script.")
    _check_free(folder, flags["force"])
    try:
        folder.mkdir(parents=True, exist_ok=True)  # now, and not after a long script
    except OSError as error:
        raise InputError(f"Cannot write {folder}: {error.strerror}.") from None

    from pymcglm.rcompat.porting.port import Port
    from pymcglm.rcompat.porting.recording import record
    from pymcglm.rcompat.porting.refit import saved_fits
    from pymcglm.report.port_report import PortReport

    port, failure, files = Port(), None, {}
    if source.suffix.lower() in _SAVED:
        for name, saved in saved_fits(source).items():
            port.add_fit(name, saved, f"the saved fit {name}", name)
    else:
        print(f"Running {source} in R.", file=sys.stderr)
        recording = record(source)
        failure, files["r-output.txt"] = recording.error, recording.output
        port.add_recording(recording)
    port.verify_script()
    report = PortReport(source.name, port, failure)
    files |= report.files() | (port.files() if any(each.variable for each in port.outcomes) else {})
    _check_free(folder, flags["force"])
    try:
        for name, content in files.items():
            (folder / name).parent.mkdir(exist_ok=True)
            replace_file(folder / name, content)
    except OSError as error:
        raise InputError(f"Cannot write in {folder}: {error.strerror}.") from None
    print(report.calls)
    print(f"Wrote {', '.join(dict.fromkeys(name.split('/')[0] for name in files))} in {folder}")
    return DISAGREES if report.disagrees else 0 if report.complete else INCOMPLETE
