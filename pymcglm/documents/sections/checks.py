"""Reasons for doubt, and the plots that check a fit."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import special

from pymcglm.documents.document import Section
from pymcglm.documents.readable import counted, degrees, joined, plain_words
from pymcglm.documents.results.everything import Results
from pymcglm.documents.sections.pictures import Drawing, in_panels
from pymcglm.fit_protocol import is_likelihood_fit, is_moment_fit
from pymcglm.inference.estimates import left_out_notes
from pymcglm.inference.wald import says_small_design

_MANY_DROPPED = 0.1
_FEW_GROUPS = 10
_FEW_DF = 5
_SURPRISE = 0.001  # a check of the residuals speaks at this p-value
_MOST_ROWS_TO_SIMULATE = 1000
_ENVELOPE_DRAWS = 99
_MOST_RESPONSES = 12


def doubts(results: Results) -> list[str]:
    found = [*_of_rows(results)]
    if results.fit.converged:
        found += [*_of_tests(results), *_of_groups(results), *_of_residuals(results)]
    return found


def _of_rows(results: Results) -> Iterator[str]:
    fit, given = results.fit, results.estimates.given
    census = fit._fitted.batched.census if is_moment_fit(fit) else None
    dropped = fit.n_dropped if census is None else census.incomplete
    if dropped > _MANY_DROPPED * given:
        advice = " --missing-responses keeps their other responses." * bool(
            census and census.discarded
        )
        yield (
            f"{dropped / given:.0%} of the rows were left out as incomplete. If they differ from "
            f"the rest in ways that the model does not hold, the results may be biased.{advice}"
        )
    if census and (absent := 1 - census.observed.mean() / census.rows) > _MANY_DROPPED:
        yield f"{absent:.0%} of the responses' values are missing, and taken to be so at random."
    unknown = [each.means["estimate"].hasnans for each in results.comparisons]
    if left_out_notes(results.estimates.means) and (any(unknown) or not unknown):
        yield (
            "Some combinations of the factors do not occur, so some means and comparisons cannot "
            "be estimated."
        )


def _of_tests(results: Results) -> Iterator[str]:
    if why := results.reference.why_not_kr:
        yield f"The tests lack Kenward and Roger's small-sample adjustment. {why}"
    if (table := results.anova.value) is None:
        return
    frame = table.frame[table.frame["term"] != "(Intercept)"]
    if not why:
        for note in filter(says_small_design, table.notes):
            note = note.replace('with_cov("kr")', "--cov kr").replace(
                'with_cov("cr2")', "--cov cr2"
            )
            yield note.replace("lr_anova() or lr_test()", "the default, ratio tests")
    if "den_df" in frame and (few := frame[frame["den_df"] < _FEW_DF - 0.01]).size:
        terms = joined(dict.fromkeys(map(results.study.term_name, few["term"])), 4)
        yield (
            f"The tests of {terms} have as few as {degrees(few['den_df'].min())} df for error, so "
            "they can detect only large differences."
        )
    if (ratios := results.ratios) and results.by_ratios:
        if ratios.too_wide:
            yield (
                "With so many parameters Bartlett's correction is slow, so it is made only on "
                "request (lr_anova). Without it, p-values may be too small."
            )
        elif ratios.correction == "none" and np.sum(results.fit._model.scheme.observed) < 50:
            yield "The sample is small, and the tests have no correction: p may be too small."
        if not ratios.draws and any("can still reject" in note for note in table.notes):
            yield (
                f"A Bartlett factor is {frame['bartlett_factor'].max():.2f}: with so few rows for "
                "each parameter, even the corrected p-values may be too small."
            )


def _of_groups(results: Results) -> Iterator[str]:
    counts = results.study.group_counts
    if few := [f"{count} by {name}" for name, count in counts.items() if count < _FEW_GROUPS]:
        yield f"There are few groups ({joined(few)}), so the variance between them is uncertain."
    plain = {
        each.name for each in results.study.outcomes if each.form.covariance.name == "identity"
    }
    negative = dict.fromkeys(
        each.term
        for each, value in zip(results.estimates.parameters, results.estimates.values, strict=True)
        if each.kind == "tau" and each.term in counts and each.response in plain and value < 0
    )
    if negative:
        yield (
            f"A variance between the groups of {joined(negative)} is estimated below zero: rows of "
            "one group are no more alike than others. Programs that stop at zero give other tests."
        )


def _of_residuals(results: Results) -> Iterator[str]:
    """For responses whose variance is taken as constant."""
    study, fit = results.study, results.fit
    names = [each.name for each in study.outcomes if not each.form.variance.bases]
    if study.why_no_rows or not names or fit.nobs < 10:
        return
    residuals, means = fit.residuals("pearson"), fit.fittedvalues
    far, uneven = [], []
    for name in names:
        seen = residuals[name].notna().to_numpy()
        size, mean = np.abs(residuals[name].to_numpy()[seen]), means[name].to_numpy()[seen]
        limit = max(-special.ndtri(0.005 / len(size) / len(names)), 4)
        if (count := int(np.sum(size > limit))) and len(size) < 10_000:
            far.append(f"{name} has {counted(count, 'value')} over {limit:.0f} SD from the fit")
        trend = np.corrcoef(size, mean)[0, 1] if np.ptp(mean) > 1e-9 * np.abs(mean).max() else 0
        if abs(trend) > max(-special.ndtri(_SURPRISE / len(names) / 2) / np.sqrt(len(size)), 0.25):
            uneven.append(name)
    if far:
        yield f"Check for outliers: {joined(far, 3)}."
    if uneven:
        yield (
            f"The spread of {joined(uneven, 4)} changes with the mean, which the model does not "
            "allow for. Consider a transformation or a variance function."
        )


def checks(results: Results, drawing: Drawing) -> Section:
    section, fit = Section("Checks"), results.fit
    if not results.options.plots:
        return section
    if why := results.study.why_no_rows:
        section.text.append(f"No plots of the data or of the residuals: {plain_words(why)}")
        return section
    from pymcglm import plots

    names = results.responses[:_MOST_RESPONSES]
    if len(names) < len(results.responses):
        section.text.append(f"For the first {len(names)} responses; pymcglm.plots draws any.")
    about = "against the fitted values. They should form a level band; the line joins local means."
    for subject, own in in_panels(names):
        drawing.add(section, f"Residuals of {subject} {about}", partial(plots.residuals, fit, own))
    if is_likelihood_fit(fit):
        if fit.nobs * max(fit._model.size / 10, 1) <= _MOST_ROWS_TO_SIMULATE and fit.converged:
            caption = "Quantile residuals. Under the model, about 95% lie in the simulated band."
            drawing.add(section, caption, partial(plots.envelope, fit, draws=_ENVELOPE_DRAWS))
        if fit.nobs <= 20 * _MOST_ROWS_TO_SIMULATE:
            caption = "The fitted distribution against the Kaplan-Meier estimate."
            drawing.add(section, caption, partial(plots.kaplan_meier, fit))
        return section
    outcomes = results.study.outcomes[:_MOST_RESPONSES]
    curved = [each.name for each in outcomes if each.form.variance.bases]
    for subject, own in in_panels(curved):
        caption = f"The variance of {subject} against the mean. The points should follow the line."
        drawing.add(section, caption, partial(plots.variance, fit, own))
    for subject, own in in_panels([name for name in names if name not in curved]):
        caption = (
            f"Normal plot of the residuals of {subject}. Small samples rely on a straight one."
        )
        drawing.add(section, caption, partial(plots.normal, fit, own))
    return section
