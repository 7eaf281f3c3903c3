"""The contrasts of the classical ANOVA types, for one response or for several together."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from pymcglm._arrays import Floats
from pymcglm._errors import InputError
from pymcglm.design.matrix import Design, Term
from pymcglm.display.table import Table
from pymcglm.inference.estimates import Contrast, Estimates, MeanModel
from pymcglm.inference.wald import ignoring, test_table

_MEANINGS = {
    1: "Type 1: each term after those before it.",
    2: "Type 2: each term after all others, except the interactions that contain it.",
    3: "Type 3: each term after all others, with factors coded to sum to zero.",
}


def read_type(given: object) -> int:
    kind = {"I": 1, "II": 2, "III": 3, "1": 1, "2": 2, "3": 3}.get(str(given))
    if kind is None:
        raise InputError(f"type must be 1, 2 or 3, not {given!r}.")
    return kind


def anova(
    estimates: Estimates,
    kind: int,
    use_f: bool,
    singly: Sequence[int] = (),
    notes: Sequence[str] = (),
) -> Table:
    """`singly` lists parameters that belong to no term, and get a row each."""
    named = [(estimates.parameters[position], position) for position in singly]
    rows = [({"response": p.response, "term": p.name}, estimates.select([j])) for p, j in named]
    rows += [
        ({"response": mean.response, "term": label}, contrast)
        for mean in estimates.means
        for label, contrast in term_contrasts(estimates, [mean], kind)
    ]
    _check_has_terms(rows)
    title = f"ANOVA, type {kind} Wald tests"
    return test_table(estimates, rows, use_f, title, [_MEANINGS[kind], *notes])


def manova(estimates: Estimates, kind: int, use_f: bool) -> Table:
    rows = [
        ({"term": label}, contrast)
        for label, contrast in term_contrasts(estimates, estimates.means, kind)
    ]
    _check_has_terms(rows)
    notes = [_MEANINGS[kind]]
    for holders in _terms_by_variables(estimates.means, kind):
        if len(holders) < len(estimates.means):
            responses = ", ".join(mean.response for mean, _ in holders)
            notes.append(f"{holders[0][1].label} is tested over: {responses}.")
    return test_table(estimates, rows, use_f, f"MANOVA, type {kind} Wald tests", notes)


def type_note(kind: int) -> str:
    return _MEANINGS[kind]


def _check_has_terms(rows: Sequence[object]) -> None:
    if not rows:
        raise InputError("The model has no term but the intercept. Test that with type=3.")


def _terms_by_variables(
    means: Sequence[MeanModel], kind: int
) -> Iterable[list[tuple[MeanModel, Term]]]:
    """Each term with the responses that have it; a:b and b:a are one term."""
    holders: dict[frozenset[str], list[tuple[MeanModel, Term]]] = {}
    for mean in means:
        for term in mean.predictor.design.terms:
            if term.variables or (kind == 3 and not mean.prefix):
                holders.setdefault(term.labels(), []).append((mean, term))
    return sorted(holders.values(), key=lambda each: len(each[0][1].variables))


def term_hypotheses(
    estimates: Estimates, means: Sequence[MeanModel], kind: int
) -> Iterator[tuple[str, Floats, Floats]]:
    """For each term: its label, the rows to test, and the rows that the test takes to be zero."""
    count = len(estimates.values)
    codings = {
        mean.response: _to_sum_coding(estimates, mean)
        if kind == 3
        else np.eye(len(mean.predictor.names))
        for mean in means
    }

    def rows_of(mean: MeanModel, terms: Sequence[Term]) -> Floats:
        own = codings[mean.response][[column for term in terms for column in term.columns]]
        return np.pad(own, [(0, 0), (mean.positions.start, count - mean.positions.stop)])

    def left_out(mean: MeanModel, term: Term) -> list[Term]:
        terms = mean.predictor.design.terms
        later = [other for other in terms if other.columns.start > term.columns.start]
        return [other for other in later if kind == 1 or (kind == 2 and other.contains(term))]

    for holders in _terms_by_variables(means, kind):
        tested = np.vstack([rows_of(mean, [term]) for mean, term in holders])
        assumed = np.vstack([rows_of(mean, left_out(mean, term)) for mean, term in holders])
        yield holders[0][0].prefix + holders[0][1].label, tested, assumed


def term_contrasts(
    estimates: Estimates, means: Sequence[MeanModel], kind: int
) -> Iterator[tuple[str, Contrast]]:
    """For each term, its label and its Wald contrast over those of `means` that have it."""
    for label, tested, assumed in term_hypotheses(estimates, means, kind):
        yield (
            label,
            ignoring(estimates, estimates.contrast(tested), estimates.contrast(assumed), label),
        )


def positions(mean: MeanModel, terms: Iterable[Term]) -> list[int]:
    return [mean.positions.start + column for term in terms for column in term.columns]


def _to_sum_coding(estimates: Estimates, mean: MeanModel) -> Floats:
    """The matrix that takes the coefficients to those of the same model under contr.sum."""
    own = mean.predictor
    terms = [
        replace(term, variables=tuple(replace(v, contrast="contr.sum") for v in term.variables))
        for term in own.design.terms
    ]
    matrix = Design(own.design.predictor, tuple(terms)).matrix(estimates.evaluator, estimates.rows)
    in_basis = own.basis.T @ matrix / len(matrix)
    outside = np.linalg.norm(matrix - own.basis @ in_basis, axis=0)
    if (outside > 1e-5 * np.linalg.norm(matrix, axis=0)).any():
        raise InputError(
            f"The model of '{mean.response}' changes with the coding of its factors, so it has no "
            "type 3 tests. Add the lower-order terms of its interactions to the formula."
        )
    coding = np.linalg.inv(own.transform @ in_basis)
    if not terms[0].variables:  # or a large intercept would reach the terms through rounding
        coding[1:, 0] = 0
    return coding
