"""The command line. It imports nothing heavy until it has work to do, so that --help is quick."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from pymcglm import __version__
from pymcglm._errors import InputError
from pymcglm.report.port_command import add_port, run_port

NOT_CONVERGED = 3
_EXAMPLES = """examples:
  pymcglm report example:penguins -f "cbind(bill_length_mm, body_mass_g) ~ species * sex"
  pymcglm report trial.csv -f "yield ~ a*b" -f "pests ~ a*b" --link identity --link log \\
      --variance constant --variance tweedie --group block -o report.html
  pymcglm report analysis.toml -o report.html"""
_FOR_EACH_FORMULA = {
    "family": "gaussian, binomial, poisson, Gamma, inverse.gaussian: a link and a variance",
    "link": (
        "identity (default), log, logit, probit, cauchit, cloglog, loglog, sqrt, inverse, 1/mu^2"
    ),
    "variance": "constant (default), tweedie, poisson_tweedie, geom_tweedie, binomialP, binomialPQ",
    "power": "of the variance function: a number (default 1), or estimate",
    "trials": "the column of trials, for a proportion",
    "structure": 'such as "Identity() + AR1(subject, week)"',
    "covariance-link": "identity (default), inverse, expm",
}
_READING = {
    "sheet": "of a workbook, or the data frame in an .RData file",
    "delimiter": "one character, tab, or space (any run of spaces and tabs)",
    "decimal": ". or ,",
    "thousands": "the mark that groups digits",
    "dates": "dmy, mdy or ymd: the order in a date such as 01/02/24",
    "encoding": "such as utf-8 or cp1252",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        command = "port" if self.prog.endswith(" port") else "report"
        self.exit(2, f"pymcglm: {message}. See: pymcglm {command} --help\n")


def _parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {
        "epilog": _EXAMPLES,
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    parser = _Parser(
        "pymcglm", description="Regression and tests for several, correlated responses.", **style
    )
    parser.add_argument("--version", action="version", version=f"pymcglm {__version__}")
    about = "Fit a model, and report its ANOVA and MANOVA."
    commands = parser.add_subparsers(dest="command", required=True)
    report = commands.add_parser(
        "report",
        help=about,
        description=about,
        usage="pymcglm report DATA -f FORMULA [-f ...] [-o FILE] [options]",
        **style,
    )
    report.add_argument(
        "data",
        metavar="DATA",
        help=(
            "CSV or other text, xlsx, xls, ods, Parquet, .rds, .RData, .sav, .dta or .sas7bdat; "
            "example:NAME; or an analysis in .toml"
        ),
    )
    report.add_argument(
        "-f",
        "--formula",
        action="append",
        help="an R formula, which may hold (1 | id) or us(visit | id); one for each response",
    )
    report.add_argument(
        "-o",
        "--output",
        action="append",
        metavar="FILE",
        help=".html, .docx, .md, .tex or .json, or - to print (the default); may be repeated",
    )
    add = report.add_argument_group(
        "model (give each once, or once for each formula with - to skip one)"
    ).add_argument
    for name, text in _FOR_EACH_FORMULA.items():
        add(f"--{name}", action="append", help=text)
    add(
        "--fixed",
        action="append",
        metavar="NAME=VALUE",
        help='hold a tau, power or rho, as in "tau(identity)=1"; once for each that is held',
    )
    add = report.add_argument_group("rows").add_argument
    add(
        "--group",
        action="append",
        metavar="COLUMN",
        help="rows that share its value are correlated",
    )
    add("--weights", metavar="COLUMN")
    add(
        "--missing-responses",
        nargs="?",
        const="available",
        choices=["available", "drop"],
        help="use every observed value; by default a row with a missing response is dropped",
    )
    add = report.add_argument_group("tables").add_argument
    add("--type", help="of the ANOVA and MANOVA: 1, 2 (default) or 3")
    add("--cov", "--covariance", help="of the estimates: kr (default), model, robust, cr2, cr3")
    add("--cluster", metavar="COLUMN", help="for a robust covariance; by default, the groups")
    add("--test", help="chisq, F, Wilks, Pillai, Hotelling-Lawley, Roy")
    add("--hypothesis", action="append", help='for a Wald test, such as "beta11 = beta21"')
    add(
        "--compare",
        action="append",
        metavar="FACTOR",
        help="by default, each factor of up to 12 levels",
    )
    add("--by", action="append", metavar="FACTOR", help="compare within its levels")
    add("--control", action="append", metavar="LEVEL", help="compare with it; or FACTOR=LEVEL")
    add("--adjust", help="tukey or dunnett (default), holm, bonferroni, fdr, mvt, none")
    add("--title")
    add("--no-plots", action="store_false", dest="plots", default=None)
    add = report.add_argument_group(
        "reading (needed only where the file is ambiguous)"
    ).add_argument
    add(
        "--factor",
        action="append",
        metavar="COLUMN",
        help="read it as a factor, though it has numbers or dates",
    )
    add(
        "--missing",
        action="append",
        metavar="MARK",
        help="of a missing value, besides NA and a blank",
    )
    add("--header", type=int, metavar="LINE", help="the line that holds the names")
    for name, text in _READING.items():
        add(f"--{name}", help=text)
    add_port(commands)
    return parser


def _given(flags: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: flags[name] for name in names if flags[name] is not None}


def _model(flags: dict[str, Any]) -> dict[str, Any]:
    if not flags["formula"]:
        raise InputError(
            'Give a formula, as in -f "y ~ a * b", or an analysis file that ends in .toml.'
        )
    responses = [{"formula": formula} for formula in flags["formula"]]
    model = {"responses": responses} | _given(flags, "weights")
    if flags["missing_responses"]:
        model["missing"] = flags["missing_responses"]
    for flag in _FOR_EACH_FORMULA:
        values, key = flags[flag.replace("-", "_")] or [], flag.removesuffix("-link")
        if len(values) not in (0, 1, len(responses)):
            raise InputError(
                f"--{flag} is given {len(values)} times, for {len(responses)} formulas. Give it "
                "once for all, or once for each."
            )
        for target, value in zip([model] if len(values) == 1 else responses, values, strict=False):
            if value != "-":
                target[key] = _power(value) if key == "power" else value
    if flags["fixed"]:
        model["fixed"] = dict(map(_fixed_value, flags["fixed"]))
    if flags["group"]:
        if flags["structure"]:
            raise InputError(
                "Give --group or --structure, not both: a structure can add RandomEffects(group)."
            )
        quoted = (name.replace("\\", "\\\\").replace('"', '\\"') for name in flags["group"])
        model["structure"] = " + ".join(
            ["Identity()", *(f'RandomEffects("{name}")' for name in quoted)]
        )
    return model


def _fixed_value(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    if not name or isinstance(number := _power(value), str):
        raise InputError(f'Write --fixed as in "tau(identity)=1", not as {text!r}.')
    return name.strip(), number


def _power(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _run(flags: dict[str, Any], command: Sequence[str]) -> int:
    from pymcglm.display.forecast import forecasts_to
    from pymcglm.report.analysis import read_analysis, run_analysis

    source = Path(flags["data"])
    outputs = [None if each == "-" else each for each in flags["output"] or ["-"]]
    if any(each and Path(each).resolve() == source.resolve() for each in outputs):
        raise InputError(f"The report would replace {source}. Give it another name.")
    report = _given(flags, "type", "cov", "cluster", "test", "compare", "adjust", "title", "plots")
    report |= _given(flags, "by", "control")
    if source.suffix.lower() == ".toml":
        if others := set(_given(flags, *flags)) - {*report, "command", "data", "output"}:
            raise InputError(
                f"With an analysis file, --{min(others).replace('_', '-')} belongs in that file."
            )
        (analysis, encoding), folder = read_analysis(source), source.parent
        if not encoding.startswith("UTF"):
            _say(f"warning: {source} is not UTF-8, so it was read as {encoding}.")
        if isinstance(analysis.setdefault("report", {}), dict):
            analysis["report"] |= report
    else:
        data = {"file": flags["data"], "factors": flags["factor"] or []} | _given(
            flags, "missing", "header", *_READING
        )
        tests = [
            {"method": "wald_test", "hypothesis": each} | _wald_test(flags)
            for each in flags["hypothesis"] or []
        ]
        analysis, folder = (
            {"data": data, "model": _model(flags), "report": report, "tests": tests},
            Path(),
        )
    with forecasts_to(_say):
        document = run_analysis(analysis, folder, outputs, command)
    for warning in document.warnings:
        _say(f"warning: {warning}")
    for output in filter(None, outputs):
        print(f"Wrote {output}")
    return 0 if document.facts["converged"] else NOT_CONVERGED


def _wald_test(flags: dict[str, Any]) -> dict[str, str]:
    """The classical MANOVA tests go with F elsewhere."""
    test = flags["test"]
    return {} if test is None else {"test": test if test.lower() in ("chisq", "chi2", "z") else "F"}


def _say(message: str) -> None:
    printable = "".join(char if char.isprintable() else " " for char in message)
    print(f"pymcglm: {printable}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    flags = vars(_parser().parse_args(arguments))
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        command = sys.argv[1:] if arguments is None else arguments
        status = run_port(flags) if flags["command"] == "port" else _run(flags, command)
        sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except InputError as error:
        _say(str(error))
    except MemoryError:
        _say("The analysis does not fit in memory. Use fewer rows, or Dask from Python.")
    except Exception as error:
        if os.environ.get("PYMCGLM_TRACEBACK"):
            raise
        _say(
            f"{type(error).__name__}: {error}. Check the kinds of the values given; "
            "PYMCGLM_TRACEBACK=1 shows where."
        )
    return 1
