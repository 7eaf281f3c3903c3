"""What the JSON report holds. In format 1, a section or a table never moves: new ones go last."""

from collections.abc import Callable
from functools import partial

from pymcglm.display.table import Table
from pymcglm.documents.document import Section
from pymcglm.documents.results.comparing import Comparison, Plan
from pymcglm.documents.results.everything import Results
from pymcglm.documents.results.made import Made, attempt
from pymcglm.documents.results.options import listed
from pymcglm.documents.results.predictions import Predictions
from pymcglm.documents.results.study import terms_of
from pymcglm.documents.sections.appendix import agreeing
from pymcglm.documents.words import data_section, model_in_words
from pymcglm.fit_protocol import is_likelihood_fit
from pymcglm.likelihood.fitted.ratio import why_no_expansion

_MOST_LEVELS = 6  # a factor with more has tables here only on request, or among the new ones


def record(results: Results, versions: str) -> list[Section]:
    given = results.options.tables
    return [
        Section("Model", model_in_words(results.fit, results.test)),
        _coefficients(results),
        *(_likelihood_tests(results) if results.ratios else _moment_tests(results)),
        _comparisons(results),
        Section("Further tests", tables=list(map(agreeing, given))),
        data_section(results.fit),
        Section("Versions", [f"{versions}."]),
        Section("Means", tables=[t for each in results.comparisons for t in _as_shown(each)]),
        Section("Predictions", tables=[t.full for t in given if isinstance(t, Predictions)]),
    ]


def _section(title: str, *made: Made[Table]) -> Section:
    reasons = dict.fromkeys(f"Not computed: {each.reason}" for each in made if each.reason)
    return Section(title, list(reasons), [each.value for each in made if each.value is not None])


def _coefficients(results: Results) -> Section:
    fit, tidy = results.fit, results.tidy
    notes = [f"With {100 * results.options.level:g}% intervals.", *results.wald_tidy.attrs["notes"]]
    if is_likelihood_fit(fit):
        if results.profiles:
            notes[1:] = [
                "Intervals and p-values are the likelihood ratio's. The statistic is its root."
            ]
        frame = tidy.assign(term=fit.params.index).drop(columns=["response", "kind", "code"])
        if fit.converged and not why_no_expansion(fit._model):
            frame.insert(2, "bias_corrected", fit.corrected_params().to_numpy())
        return Section(
            "Coefficients", tables=[Table(frame, "Estimates", notes), *fit.summary().tables[2:]]
        )
    terms = tidy["term"].where(tidy["kind"] == "beta", tidy["kind"] + "(" + tidy["term"] + ")")
    frame = tidy.assign(term=terms).drop(columns=["response", "kind"])
    parts = {f"Response: {name}": tidy["response"] == name for name in results.responses}
    parts["Correlations between responses"] = tidy["kind"] == "rho"
    tables = [Table(frame[rows], title) for title, rows in parts.items() if rows.any()]
    return Section("Coefficients", [" ".join(notes)], list(tables))


def _moment_tests(results: Results) -> list[Section]:
    fit, several = results.fit, len(results.responses) > 1
    makers: list[Callable[..., Table]] = [fit.anova_dispersion]
    makers += [fit.manova_dispersion, fit.correlation_test] * several
    walds = [attempt(partial(make, test=results.test)) for make in makers]
    ratios = [
        m for m in (results.structure, results.correlation) if m.value and "factor" in m.value.frame
    ]
    manova = [results.manova]
    if results.joint_test == "Pillai" and not results.options.classical:
        manova.insert(0, attempt(partial(fit.manova, results.options.type, test=results.test)))
    return [
        _section("ANOVA", results.wald_anova),
        _section("MANOVA", *manova),
        _section("Dispersion", *walds, *ratios),
    ]


def _likelihood_tests(results: Results) -> list[Section]:
    assert results.ratios is not None
    return [
        _section("ANOVA", results.ratios.anova, results.wald_anova),
        _section("Dispersion", results.ratios.dispersion),
    ]


def _comparisons(results: Results) -> Section:
    """Each factor's pairs, averaged over the others. The section "means" follows interactions."""
    study, section = results.study, Section("Comparisons")
    terms = [term for mean in study.means.values() for term in terms_of(mean)]
    factors = listed(results.options.compare)
    if results.options.compare is None:
        levels = {
            t.label: v.levels
            for t in terms
            for v in t.variables
            if len(t.variables) == 1 and v.levels
        }
        factors = [name.strip("`") for name, own in levels.items() if len(own) <= _MOST_LEVELS]
        if wide := [name for name, own in levels.items() if len(own) > _MOST_LEVELS]:
            section.text.append(
                f"Factors with over {_MOST_LEVELS} levels are compared here only on request: "
                f"{', '.join(wide)}."
            )
    for factor in factors:
        columns = study.evaluator.columns(study.evaluator.node(factor))
        name = columns[0] if len(columns) == 1 and columns[0] in study.factors else factor
        control = next((plan.control for plan in results.plans if plan.factor == name), None)
        having = [
            r for r, mean in study.means.items() if set(columns) <= set(study.factors_of(mean))
        ]
        made = results.comparison(Plan(name, (), tuple(having or study.means), control))
        section.text += [f"Not computed: {made.reason}"] * bool(made.reason)
        if made.value is not None:
            means, pairs = made.value.mean_table, made.value.pair_table
            title, _, scale = means.title.partition(", ")
            notes = [*means.notes, *[f"They are {scale}."] * bool(scale)]
            section.tables += [
                _titled(Table(means.frame, title, notes), factor),
                _titled(pairs, factor),
            ]
    crossed = {v.label.strip("`") for t in terms if len(t.variables) > 1 for v in t.variables}
    if involved := [factor for factor in factors if factor in crossed]:
        section.text.append(
            f"These comparisons average over the interactions of {', '.join(involved)}. Where one "
            "matters, the section 'means' compares within the levels of the other factor."
        )
    return section


def _titled(table: Table, factor: str) -> Table:
    return Table(table.frame, f"{factor}: {table.title[0].lower()}{table.title[1:]}", table.notes)


def _as_shown(comparison: Comparison) -> list[Table]:
    plan, pairs = comparison.plan, comparison.pairs
    name = plan.factor + f" within {', '.join(plan.by)}" * bool(plan.by)
    kinds = {response: comparison.kind(response) for response in plan.responses}
    signs = pairs["response"].map({response: each.sign for response, each in kinds.items()})
    pairs = pairs.assign(
        term=pairs["first"] + " " + signs + " " + pairs["second"],
        scale=pairs["response"].map({response: each.kind for response, each in kinds.items()}),
    )
    return [
        Table(
            comparison.means.drop(columns="stratum"), f"{name}: means", comparison.mean_table.notes
        ),
        Table(pairs, f"{name}: comparisons", comparison.pair_table.notes),
    ]
