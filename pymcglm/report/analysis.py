"""An analysis as plain data, from a TOML file or from flags. See docs/command-line.md."""

import functools
import operator
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

import pymcglm as pm
from pymcglm._errors import InputError, check_choice, warn
from pymcglm._quiet import held_warnings
from pymcglm.design.syntax import Name, deparse
from pymcglm.design.table import column_fact
from pymcglm.display.table import Table
from pymcglm.documents.document import Document
from pymcglm.documents.results.options import Options, Origin
from pymcglm.documents.results.predictions import Predictions
from pymcglm.documents.results.reference import Reference, choose_reference
from pymcglm.documents.writing import check_destination, write_report
from pymcglm.reading.encodings import decoded
from pymcglm.reading.table import Reading, Uses, with_factors
from pymcglm.report.objects import CLASSES, checked_call, naming_wrong_types, read_object
from pymcglm.report.uses import uses_of

Fit = pm.McGLMResult | pm.LikelihoodResult
FORMAT = 1
_PARTS = {
    "format": int,
    "data": dict,
    "matrices": dict,
    "model": dict,
    "report": dict,
    "tests": list,
}
_METHODS = [
    "wald_test", "anova", "manova", "anova_dispersion", "manova_dispersion", "correlation_test",
    "marginal_means", "pairwise", "contrast", "score_test", "lr_test", "lr_anova",
    "dispersion_test",
]  # fmt: skip
_OF_MEANS = [*_METHODS[:3], "marginal_means", "pairwise", "contrast", "conf_int", "predict"]
_TITLES = {  # of the methods that return a data frame
    "conf_int": "Wald intervals",
    "lr_conf_int": "Likelihood ratio intervals",
    "bias": "Cox-Snell bias",
    "predict": "Predictions",
    "random_effects": "Predicted random effects",
    "fitted_parameters": "Fitted locations and dispersions",
}


def read_analysis(path: Path) -> tuple[dict[str, Any], str]:
    """The analysis, and the encoding that it was read in."""
    try:
        text, encoding = decoded(path.read_bytes(), None)
        return tomllib.loads(text.replace("\r\n", "\n")), encoding
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (tomllib.TOMLDecodeError, InputError) as error:
        raise InputError(f"Cannot read {path} as TOML: {error}") from None


def run_analysis(
    analysis: dict[str, Any], folder: Path, outputs: list[str | None], command: Sequence[str] = ()
) -> Document:
    """The files that it names are looked for from `folder`."""
    for key, part in analysis.items():
        check_choice("part of an analysis file:", key, _PARTS)
        if not isinstance(part, _PARTS[key]) or (
            key == "tests" and not all(isinstance(t, dict) for t in analysis[key])
        ):
            written = {dict: f"[{key}]", list: f"[[{key}]]", int: f"{key} = 1"}[_PARTS[key]]
            raise InputError(f"Write that part of the analysis file as {written}.")
    if analysis.get("format", FORMAT) != FORMAT:
        raise InputError(f"This pymcglm reads analysis files of format {FORMAT}. Upgrade it.")
    if absent := [key for key in ("data", "model") if key not in analysis]:
        raise InputError(f"The analysis file has no [{absent[0]}].")
    for output in filter(None, outputs):
        check_destination(output)
    settings = dict(analysis.get("report", {}))
    covariance = settings.pop("cov", None), settings.pop("cluster", None)
    if "tables" in settings:
        raise InputError("Further tables go in [[tests]], not in [report].")
    options = checked_call(Options, "[report]", **settings)
    with held_warnings() as raised:
        matrices = {
            name: _matrix(each, folder) for name, each in analysis.get("matrices", {}).items()
        }
        uses = uses_of([analysis.get(part) for part in ("model", "report", "tests")])
        study = _Study(_data(analysis["data"], folder, uses), matrices, analysis["model"], folder)
        fit = _with_covariance(study.fit({}), *covariance)
        chose_cov = covariance != (None, None)
        with naming_wrong_types(Options, "[report]", settings):
            usual = choose_reference(fit, options, chose_cov)
        tables = [study.table(*_as_usual(fit, test, usual)) for test in analysis.get("tests", [])]
    with naming_wrong_types(Options, "[report]", settings):
        origin = Origin(command, raised, chose_cov)
        return write_report(fit, outputs, replace(options, tables=tables), origin)


def _as_usual(fit: Fit, test: dict[str, Any], usual: Reference) -> tuple[Any, dict[str, Any]]:
    """A table of the means has the report's reference distribution, unless it names its own."""
    if test.get("method") not in _OF_MEANS or test.keys() & {"test", "cov", "cluster"}:
        return fit, test
    return usual.fit, test | {"test": usual.test}


def _data(given: Any, folder: Path, uses: Uses) -> pd.DataFrame:
    settings = dict(given) if isinstance(given, dict) else {"file": given}
    if not isinstance(file := settings.pop("file", None), str):
        raise InputError('Name the data, as in file = "trial.csv".')
    if not file.startswith("example:"):
        reading = checked_call(Reading, "[data]", **settings)
        with naming_wrong_types(Reading, "[data]", settings):
            return reading.table(folder / Path(file).expanduser(), uses)
    name, factors = file.removeprefix("example:"), settings.pop("factors", [])
    if settings:
        raise InputError(f"An example needs no '{next(iter(settings))}'. Leave it out.")
    frame = with_factors(pm.datasets.load(name), factors)
    frame.attrs["notes"] = pm.datasets.describe(name).splitlines()
    return frame


def _matrix(given: Any, folder: Path) -> Any:
    """Rows written out, a Matrix Market file, or a table."""
    if not isinstance(given, str | dict):
        return given
    if not str(given).endswith(".mtx"):
        return _data(given, folder, {".": ["value"]}).to_numpy()
    from scipy.io import mmread

    try:
        return mmread(folder / str(given))
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read the matrix in {given}: {error}") from None


def _with_covariance(fit: Fit, kind: str | None, cluster: Any) -> Fit:
    if kind is None and cluster is None:
        return fit
    if not isinstance(fit, pm.McGLMResult):
        raise InputError("A likelihood model has no other covariance. Leave cov and cluster out.")
    return fit.with_cov(kind or "cr2", cluster)


@dataclass(frozen=True)
class _Study:
    data: pd.DataFrame
    matrices: dict[str, Any]
    model: dict[str, Any]
    folder: Path

    def with_objects(self, settings: dict[str, Any]) -> dict[str, Any]:
        objects = set(CLASSES)
        if settings.get("kind", self.model.get("kind", "mcglm")) == "mcglm":
            objects.remove("family")  # a GLM's, which mcglm reads itself
        made = {
            key: read_object(key, value, self.matrices) if key in objects else value
            for key, value in settings.items()
        }
        if "structure" in made:
            terms = map(self.in_occasions, made["structure"]._summands())
            made["structure"] = functools.reduce(operator.add, terms)
        return made

    def in_occasions(self, term: Any) -> Any:
        """A lag of a day can mean only one occasion, if the dates are never so close."""
        dates = self.data.get(str(term.time)) if isinstance(term, pm.MovingAverage) else None
        if dates is None or dates.dtype.kind != "M" or not isinstance(term.order, int):
            return term
        if not dates.drop_duplicates().sort_values().diff().dt.days.min() > term.order:
            return term
        warn(f"{term!r} counts in the occasions of '{term.time}', rather than in days.")
        return pm.MovingAverage(term.group, f"factor({deparse(Name(term.time))})", term.order)

    def fit(self, changes: dict[str, Any]) -> Fit:
        settings = self.with_objects(self.model | changes)
        kind = settings.pop("kind", "mcglm")
        check_choice("kind of model", kind, ["mcglm", "symmetric", "gumbel"])
        formulas = [settings.pop(key) for key in ("formula", "responses") if key in settings]
        if len(formulas) != 1:
            raise InputError('[model] needs formula = "y ~ x", or else a list of responses.')
        first = formulas[0]
        if kind == "mcglm" and isinstance(first, list):
            first = [
                checked_call(pm.Response, "a response", **self.with_objects(each))
                if isinstance(each, dict)
                else each
                for each in first
            ]
        return checked_call(getattr(pm, kind), "[model]", first, self.data, **settings)

    def uses_of_new_data(self) -> Uses:
        """A factor's levels are matched as they were typed, if the fitted ones were."""
        typed = (name for name in self.data if column_fact(self.data, str(name), "typed"))
        values = {name: ["value"] for name in uses_of(self.model)}
        return values | {str(name): ["typed"] for name in typed}

    def table(self, fit: Fit, test: dict[str, Any]) -> Table:
        settings = dict(test)
        method, title = settings.pop("method", None), settings.pop("title", None)
        fit = _with_covariance(fit, settings.pop("cov", None), settings.pop("cluster", None))
        methods = [name for name in [*_METHODS, *_TITLES] if hasattr(fit, name)]
        methods += ["power_analysis", "compare"] * isinstance(fit, pm.McGLMResult)
        check_choice("method for this model:", method, methods)
        if "new_data" in settings:
            given = settings["new_data"]
            settings["new_data"] = (
                given
                if isinstance(given, dict) and "file" not in given
                else _data(given, self.folder, self.uses_of_new_data())
            )
        if method == "score_test" and "structure" in settings:
            settings["add"] = read_object("structure", settings.pop("structure"), self.matrices)
        if method == "compare":
            if not all(isinstance(each, dict) for each in settings.values()):
                raise InputError(
                    "In compare, each key names a model and lists its changes: simple = { formula "
                    '= "y ~ 1" }.'
                )
            result = pm.compare(
                {"this model": fit} | {name: self.fit(own) for name, own in settings.items()}
            )
        elif method == "power_analysis":
            result = checked_call(pm.power_analysis, method, fit, **settings)
        else:
            result = checked_call(getattr(fit, method), method, **settings)
        if not isinstance(result, Table):
            result = Table(_flat(result), _TITLES[method], fit._estimates.warnings)
        table = Table(result.frame, str(title or result.title), result.notes)
        return Predictions(table, fit, settings) if method == "predict" else table


def _flat(values: pd.Series | pd.DataFrame) -> pd.DataFrame:
    frame = pd.DataFrame(values)
    names = [" ".join(map(str, c)) if isinstance(c, tuple) else str(c) for c in frame.columns]
    label = "row" if pd.api.types.is_integer_dtype(frame.index) else "term"
    return frame.set_axis(names, axis=1).reset_index(names=label, allow_duplicates=True)
