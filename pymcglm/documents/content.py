"""What a report holds."""

import contextlib
import platform
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from importlib import metadata
from typing import Any

import pandas as pd

import pymcglm
from pymcglm._errors import InputError, check_flag, check_level
from pymcglm._quiet import held_warnings
from pymcglm.display.table import Table
from pymcglm.documents.document import Document, Section
from pymcglm.documents.words import column_table, columns_used, model_in_words
from pymcglm.fit_protocol import Fit, LikelihoodFit, MomentFit, is_likelihood_fit, is_moment_fit
from pymcglm.inference.adjust import read_adjustment
from pymcglm.inference.anova import read_type
from pymcglm.inference.multivariate import STATISTICS
from pymcglm.inference.wald import says_small_design, uses_f
from pymcglm.likelihood.fitted.ratio import why_no_expansion

_MOST_LEVELS = 6  # by default, a factor with more is not compared: that would be over 15 pairs


@dataclass(frozen=True)
class Options:
    """The keywords of `fit.report`."""

    title: str | None = None
    type: int | str = 2
    test: str | None = None
    level: float = 0.95
    compare: str | Sequence[str] | None = None
    adjust: str = "holm"
    tables: Sequence[Table] = ()
    plots: bool = True


def build(fit: Fit, options: Options, earlier: Sequence[str] = ()) -> Document:
    """`earlier` holds the warnings that fitting gave."""
    _check(fit, options)
    with held_warnings() as raised:
        test = _test_of_means(fit, options)
        sections = [
            Section("Model", model_in_words(fit, test)),
            _coefficients(fit, options.level, test),
        ]
        if is_moment_fit(fit):
            sections += _moment_tests(fit, options, test)
        elif is_likelihood_fit(fit):
            sections += _likelihood_tests(fit, options)
        factors, comparisons = _comparisons(fit, options)
        sections += [comparisons, Section("Further tests", tables=list(options.tables))]
        if options.plots:
            from pymcglm.documents.pictures import plot_section

            sections.append(plot_section(fit, factors, options.level))
    versions = {"pymcglm": pymcglm.__version__, "Python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in ("numpy", "scipy", "pandas", "formulaic")}
    used = ", ".join(f"{name} {version}" for name, version in versions.items())
    sections += [_data(fit), Section("Versions", [f"{used}."])]
    failure = [f"The fit did not converge. {fit._failure}"] * (not fit.converged)
    names = fit._responses()
    subject = ", ".join(names) if len(names) <= 5 else f"{len(names)} responses"
    return Document(
        options.title or f"Analysis of {subject}",
        list(dict.fromkeys([*failure, *earlier, *raised])),
        [section for section in sections if section.text or section.tables or section.pictures],
        {
            "converged": fit.converged,
            "rows_used": fit.nobs,
            "rows_dropped": fit.n_dropped,
            "responses": names,
            "versions": versions,
        },
    )


def _check(fit: Fit, options: Options) -> None:
    """A table that does not apply becomes a remark, so a wrong option must be refused first."""
    read_type(options.type)
    check_level(options.level)
    check_flag("plots", options.plots)
    read_adjustment(options.adjust)
    if _classical(options.test):
        if not is_moment_fit(fit):
            raise InputError(f"The {options.test} test is for a MANOVA. Use 'chisq' or 'F'.")
        fit.manova(options.type, test=options.test)
    else:
        uses_f(fit._estimates, options.test)
    if not isinstance(options.tables, list | tuple) or not all(
        isinstance(t, Table) for t in options.tables
    ):
        raise InputError("tables is a list of tables, such as [fit.wald_test('x = 0')].")


def _classical(test: str | None) -> bool:
    return str(test).lower() in STATISTICS


def _plain_test(options: Options) -> str | None:
    return "F" if _classical(options.test) else options.test


def _test_of_means(fit: Fit, options: Options) -> str | None:
    """Where chi-square would mislead and F is exact, the ANOVA agrees with the comparisons."""
    if options.test is not None or not fit._estimates.exact_f:
        return _plain_test(options)
    notes = list(fit.tidy().attrs["notes"])
    with contextlib.suppress(InputError):  # its section gives the reason
        notes += fit.anova(options.type).notes
    return "F" if any(map(says_small_design, notes)) else None


def _section(title: str, *makers: Callable[[], Table]) -> Section:
    section = Section(title)
    for make in makers:
        try:
            section.tables.append(make())
        except InputError as error:
            section.text.append(f"Not computed: {error}")
    return section


def _coefficients(fit: Fit, level: float, test: str | None) -> Section:
    tidy = fit.tidy(level=level, test=test)
    notes = [f"With {100 * level:g}% intervals.", *tidy.attrs["notes"]]
    if is_likelihood_fit(fit):
        frame = tidy.assign(term=fit.params.index).drop(columns=["response", "kind", "code"])
        if fit.converged and not why_no_expansion(fit._model):
            frame.insert(2, "bias_corrected", fit.corrected_params().to_numpy())
        return Section(
            "Coefficients", tables=[Table(frame, "Estimates", notes), *fit.summary().tables[2:]]
        )
    terms = tidy["term"].where(tidy["kind"] == "beta", tidy["kind"] + "(" + tidy["term"] + ")")
    frame = tidy.assign(term=terms).drop(columns=["response", "kind"])
    parts = {f"Response: {name}": tidy["response"] == name for name in fit._responses()}
    parts["Correlations between responses"] = tidy["kind"] == "rho"
    tables = [Table(frame[rows], title) for title, rows in parts.items() if rows.any()]
    return Section("Coefficients", [" ".join(notes)], tables)


def _moment_tests(fit: MomentFit, options: Options, of_means: str | None) -> list[Section]:
    test, several = _plain_test(options), len(fit._responses()) > 1
    manova = [partial(fit.manova, options.type, test=options.test)] * several
    joint = [fit.manova_dispersion, fit.correlation_test] * several
    return [
        _section("ANOVA", partial(fit.anova, options.type, test=of_means)),
        _section("MANOVA", *manova),
        _section(
            "Dispersion", *(partial(make, test=test) for make in [fit.anova_dispersion, *joint])
        ),
    ]


def _likelihood_tests(fit: LikelihoodFit, options: Options) -> list[Section]:
    correction = "none" if why_no_expansion(fit._model) else "bartlett"
    ratios = [partial(fit.lr_anova, options.type, correction=correction)] * bool(
        fit._estimates.means
    )
    varies = len(fit._model.dispersion.index) > 1
    return [
        _section("ANOVA", *ratios, partial(fit.anova, options.type, test=options.test)),
        _section("Dispersion", *[partial(fit.dispersion_test, correction=correction)] * varies),
    ]


def _comparisons(fit: Fit, options: Options) -> tuple[list[str], Section]:
    def makers(factor: str) -> list[Callable[[], Table]]:
        shared: dict[str, Any] = {"level": options.level, "test": _plain_test(options)}
        means = partial(fit.marginal_means, factor, scale="response", **shared)
        pairs = partial(fit.pairwise, factor, adjust=options.adjust, **shared)
        return [partial(_titled, make, factor) for make in (means, pairs)]

    terms = [term for mean in fit._estimates.means for term in mean.predictor.design.terms]
    if options.compare is None:
        levels = {
            t.label: v.levels
            for t in terms
            for v in t.variables
            if len(t.variables) == 1 and v.levels
        }
        factors = [name.strip("`") for name, own in levels.items() if len(own) <= _MOST_LEVELS]
        section = _section("Comparisons", *(make for factor in factors for make in makers(factor)))
        if wide := [name for name, own in levels.items() if len(own) > _MOST_LEVELS]:
            section.text.append(
                f"Factors with over {_MOST_LEVELS} levels are compared only on request: "
                f"{', '.join(wide)}."
            )
    else:
        factors = [options.compare] if isinstance(options.compare, str) else list(options.compare)
        section = Section("Comparisons", tables=[make() for f in factors for make in makers(f)])
    crossed = {
        v.label.strip("`") for term in terms if len(term.variables) > 1 for v in term.variables
    }
    if involved := [factor for factor in factors if factor in crossed]:
        section.text.append(
            f"These comparisons average over the interactions of {', '.join(involved)}. If an "
            "interaction matters, compare within the levels of the other factor."
        )
    return factors, section


def _titled(make: Callable[[], Table], factor: str) -> Table:
    table = make()
    return Table(table.frame, f"{factor}: {table.title[0].lower()}{table.title[1:]}", table.notes)


def _data(fit: Fit) -> Section:
    source = fit._fitted.batched.statement if is_moment_fit(fit) else fit._statement
    if not isinstance(source.frame, pd.DataFrame):
        return Section("Data", [f"A Dask data frame, in {source.frame.npartitions:,} partitions."])
    frame: pd.DataFrame = source.frame
    notes = frame.attrs.get("notes")
    origin = [" ".join(map(str, notes))] if isinstance(notes, list) else []
    return Section("Data", origin, [column_table(frame, columns_used(fit))])
