"""The first screen: the rows used, the tests of the terms, and the main findings."""

import numpy as np

from pymcglm.documents.document import Grid, Section
from pymcglm.documents.readable import counted, degrees, joined, number, p_value
from pymcglm.documents.results.everything import Results
from pymcglm.documents.sections.sentences import findings
from pymcglm.fit_protocol import is_likelihood_fit

JOINT = "Joint (MANOVA)"
MOST_RESPONSES = 12


def summary(results: Results) -> Section:
    section = Section("Summary", [rows_used(results)], points=findings(results))
    among = ["a factor's pairs of levels"] * any(c.family_size > 1 for c in results.comparisons)
    among += ["the responses"] * (len(results.responses) > 3)
    section.remark = f"Each sentence gives the clearest of {' and of '.join(among)}." * bool(among)
    if results.anova.value is not None:
        several = len(results.responses) > 1
        section.tables.append(_by_responses(results) if several else term_tests(results))
        section.text += results.manova.excuse("joint tests")
    elif results.study.terms or not results.study.means:
        section.text += results.anova.excuse("tests of the terms")
    else:
        section.text.append("The model has only an intercept, so it has no terms to test.")
    return section


def rows_used(results: Results) -> str:
    fit = results.fit
    text = f"{counted(fit.nobs, 'row')} used"
    text += f", and {fit.n_dropped:,} left out" * bool(fit.n_dropped)
    if is_likelihood_fit(fit):
        censored = int(np.sum(~fit._model.scheme.observed))
        return (
            text
            + " as incomplete" * bool(fit.n_dropped)
            + f"; {censored:,} censored" * bool(censored)
            + "."
        )
    if fit.n_dropped:
        weightless = fit.n_dropped > fit._fitted.batched.census.incomplete
        text += " as incomplete" + " or of weight zero" * weightless
    groups = [f"{counted(n, 'group')} by {name}" for name, n in results.study.group_counts.items()]
    return f"{text}." + f" They form {joined(groups)}." * bool(groups)


def test_name(results: Results) -> str:
    if results.ratios is not None and results.by_ratios:
        plain = results.ratios.correction == "none"
        how = (
            "Bootstrap-corrected l"
            if results.ratios.draws
            else "L"
            if plain
            else "Bartlett-corrected l"
        )
        return f"{how}ikelihood ratio tests"
    if results.estimates.covariance_label == "Kenward-Roger" and results.test == "F":
        return "Kenward-Roger F tests"
    robust = results.estimates.model_based is not None
    covariance = (
        f", with the {results.estimates.covariance_label.split(',')[0]} covariance" * robust
    )
    return ("F tests" if results.test == "F" else "Wald chi-square tests") + covariance


def _type_note(results: Results) -> list[str]:
    table = results.anova.value
    notes = [] if table is None else table.notes
    kind = next((note[:6].lower() for note in notes if note.startswith("Type ")), "")
    method = ", ".join(filter(None, [test_name(results), kind * bool(results.study.terms)]))
    said = ("No test of", "The location is nonlinear", "The dispersion is nonlinear")
    return [f"{method}.", *(note for note in notes if note.startswith(said))]


def term_tests(results: Results) -> Grid:
    """With their statistics; for several responses, the joint ones come first."""
    table, ratios = results.anova.value, results.by_ratios
    assert table is not None
    name = "F" if results.test == "F" else "Chi-square"
    plain = ratios and results.ratios is not None and results.ratios.correction == "none"
    corrected = ratios and not plain
    headings = ["Term", name, "df", "p"]
    if corrected:
        headings = ["Term", "Corrected p", name, "df", "Factor", "Uncorrected p"]
    several = len(results.responses) > 1
    subject = "each response" if several else results.responses[0]
    grid = Grid(f"Tests of the terms for {subject} (ANOVA)", headings, notes=_type_note(results))
    grid.minor = {2, 3, 4} if corrected else set()
    joint = results.manova.value
    rows = [
        *([] if joint is None else joint.frame.to_dict("records")),
        *table.frame.to_dict("records"),
    ]
    for row in rows:
        if row["term"] == "(Intercept)" and results.study.terms:
            continue
        grid.band(row.get("response", JOINT) * several)
        statistic = row.get("corrected_statistic", row.get("statistic", np.nan))
        test = [_statistic(statistic), degrees(row["df"], row.get("den_df", np.nan))]
        if row["p_value"] < results.options.alpha:
            grid.strong.add((len(grid.rows), 1 if corrected else 3))
        p = p_value(row["p_value"])
        cells = [*test, p]
        if corrected:
            factor, before = row["bartlett_factor"], row.get("uncorrected_p_value", np.nan)
            cells = [p, *test, number(factor, 2), p_value(before)]
        grid.rows.append([results.study.term_name(row["term"]), *cells])
    if corrected and not results.study.means:
        grid.notes.append("Each row tests that a parameter is zero.")
    return grid


def _statistic(value: float) -> str:
    return f"{value:.2f}" if abs(value) < 1e4 else number(value)


def _by_responses(results: Results) -> Grid:
    """Whichever of terms and responses are more run down the page."""
    labels = list({results.same_term(label): label for label in results.study.terms}.values())
    labels = sorted(labels, key=lambda label: len(results.study.terms[label][1].variables))
    labels = labels or ["(Intercept)"]
    p_values = [results.p_values(label) for label in labels]

    def least(name: str) -> float:
        return min(np.nan_to_num(own.get(name, 1.0), nan=1.0) for own in p_values)

    kept = sorted(results.responses, key=least)[:MOST_RESPONSES]
    keys = [None] * bool(results.manova.value) + [r for r in results.responses if r in kept]
    terms, names = list(map(results.study.term_name, labels)), [key or JOINT for key in keys]
    cells = [[own.get(key) for key in keys] for own in p_values]
    corner = "Term"
    if len(keys) > max(len(terms), 4):
        terms, names, corner = names, terms, "Response"
        cells = [list(column) for column in zip(*cells, strict=True)]
    grid = Grid("P-values of each term for each response", [corner, *names])
    for i, (name, own) in enumerate(zip(terms, cells, strict=True)):
        grid.rows.append([name, *("" if p is None else p_value(p) for p in own)])
        small = (j for j, p in enumerate(own, 1) if p is not None and p < results.options.alpha)
        grid.strong |= {(i, j) for j in small}
    grid.notes = _type_note(results)
    if results.joint_test not in ("F", "chisq"):
        grid.notes.append(f"The joint test is {results.joint_test.title()}'s.")
    grid.notes.append("Only the joint test allows for there being several responses.")
    if len(kept) < len(results.responses):
        grid.notes.append(
            f"These {len(kept)} of {len(results.responses)} responses have the smallest p-values; "
            "the appendix has all."
        )
    return grid
