"""The contrasts of the classical ANOVA types, for one response or for several together."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pymcglm._arrays import Floats
from pymcglm._errors import InputError
from pymcglm.design.aliases import column_sizes, coordinates
from pymcglm.design.matrix import Design, Term
from pymcglm.design.rank import independent_columns
from pymcglm.display.table import Table
from pymcglm.inference.estimates import Contrast, Estimates, MeanModel
from pymcglm.inference.wald import ignoring, test_table

# For a term: the rows on a response's coefficients to test, and those to ignore; or no test.
Splitter = Callable[[Term], tuple[Floats, Floats] | None]

_SPAN_TOLERANCE = 1e-8
_MEANINGS = {
    1: "Type 1: each term after those before it.",
    2: "Type 2: each term after all others, except the interactions that contain it.",
    3: "Type 3: each term after all others, with factors coded to sum to zero.",
}
_WHY_UNTESTED = {
    1: "the terms before it leave it no df.",
    2: "the other terms leave it no df. Type 1 tests a factor before those nested in it.",
    3: "with an empty cell or a nested factor, its type 3 hypothesis cannot be estimated. Use "
    "type 2, or type 1 for a factor before those nested in it.",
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
    check_has_terms(rows, estimates.means)
    title = f"ANOVA, type {kind} Wald tests"
    table = test_table(estimates, rows, use_f, title, [_MEANINGS[kind], *notes])
    return with_untested_terms(table, [[mean] for mean in estimates.means], kind)


def manova(estimates: Estimates, kind: int, use_f: bool) -> Table:
    rows = [
        ({"term": label}, contrast)
        for label, contrast in term_contrasts(estimates, estimates.means, kind)
    ]
    check_has_terms(rows, estimates.means)
    notes = [_MEANINGS[kind]]
    for holders in _terms_by_variables(estimates.means, kind):
        if len(holders) < len(estimates.means):
            responses = ", ".join(mean.response for mean, _ in holders)
            notes.append(f"{holders[0][1].label} is tested over: {responses}.")
    table = test_table(estimates, rows, use_f, f"MANOVA, type {kind} Wald tests", notes)
    return with_untested_terms(table, [estimates.means], kind)


def type_note(kind: int) -> str:
    return _MEANINGS[kind]


def check_has_terms(rows: Sequence[object], means: Sequence[MeanModel]) -> None:
    if not rows and any(mean.predictor.aliases for mean in means):
        raise InputError("No term can be told from the others. Remove one, or use type=1.")
    if not rows:
        raise InputError("The model has no term but the intercept. Test that with type=3.")


def with_untested_terms(table: Table, groups: Sequence[Sequence[MeanModel]], kind: int) -> Table:
    """Name the terms that have no test. In types 2 and 3 they get a row of NaN, as in car."""
    if not any(mean.predictor.aliases for means in groups for mean in means):
        return table
    keys = [key for key in ("response", "term") if key in table.frame]
    terms = [
        (mean.response, mean.prefix + term.label)[-len(keys) :]
        for means in groups
        for (mean, term), *_ in _terms_by_variables(means, kind)
    ]
    frame = table.frame.set_axis(pd.MultiIndex.from_frame(table.frame[keys])).drop(columns=keys)
    if not (missing := dict.fromkeys(key[-1] for key in terms if key not in frame.index)):
        return table
    if kind > 1:
        order = [key for key in frame.index if key not in terms] + terms
        frame = frame.reindex(pd.MultiIndex.from_tuples(order, names=keys))
        counts = [column for column in ("df", "term_df") if column in frame]
        frame[counts] = frame[counts].fillna(0).astype(int)
    note = f"No test of {', '.join(missing)}: {_WHY_UNTESTED[kind]}"
    return Table(frame.reset_index(), table.title, [table.notes[0], note, *table.notes[1:]])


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
    """For each term that has a test: its label, the rows to test, and those taken to be zero."""
    count = len(estimates.values)
    splitters = {
        mean.response: (_by_spans if mean.predictor.aliases else _by_columns)(estimates, mean, kind)
        for mean in means
    }
    for holders in _terms_by_variables(means, kind):
        splits = [splitters[mean.response](term) for mean, term in holders]
        if any(split is None for split in splits):
            continue
        tested, assumed = (
            np.vstack(
                [
                    np.pad(own, [(0, 0), (mean.positions.start, count - mean.positions.stop)])
                    for (mean, _), own in zip(holders, parts, strict=True)
                ]
            )
            for parts in zip(*splits, strict=True)
        )
        if len(tested):
            yield holders[0][0].prefix + holders[0][1].label, tested, assumed


def _ignored(design: Design, term: Term, kind: int) -> list[Term]:
    """The terms that are not in either of the two models that a test compares."""
    later = design.terms[[other.label for other in design.terms].index(term.label) + 1 :]
    return [other for other in later if kind == 1 or (kind == 2 and other.contains(term))]


def _columns(terms: Iterable[Term]) -> list[int]:
    return [column for term in terms for column in term.columns]


def _by_columns(estimates: Estimates, mean: MeanModel, kind: int) -> Splitter:
    own = mean.predictor
    coding = _to_sum_coding(estimates, mean) if kind == 3 else np.eye(len(own.names))
    return lambda term: (
        coding[_columns([term])],
        coding[_columns(_ignored(own.design, term, kind))],
    )


def _by_spans(estimates: Estimates, mean: MeanModel, kind: int) -> Splitter:
    """With aliased columns, a term has what its columns add to the span of those before it.

    So the model is coded anew for each term: the terms that stay, then it, then the ignored ones.
    """
    own, aliases = mean.predictor, mean.predictor.aliases
    assert aliases is not None
    design, sizes, columns = aliases.full, aliases.sizes[aliases.kept], aliases.columns()
    if kind == 3:
        matrix = _sum_coded(estimates, mean)[0]
        kept = own.design.matrix(estimates.evaluator, estimates.rows_of(mean)) / sizes
        matrix = matrix / column_sizes(design, matrix)
        columns = coordinates(matrix, kept, own.basis, sizes[:, None] * own.transform)

    def split(reduced: Term) -> tuple[Floats, Floats] | None:
        term = next(each for each in design.terms if each.label == reduced.label)
        stage = np.zeros(design.width, int)
        stage[_columns([term])], stage[_columns(_ignored(design, term, kind))] = 1, 2
        order = np.argsort(stage, kind="stable")
        chosen = order[independent_columns(columns[:, order], _SPAN_TOLERANCE)]
        coding = np.linalg.inv(columns[:, chosen]) * sizes
        tested, assumed = coding[stage[chosen] == 1], coding[stage[chosen] == 2]
        # Under an interaction, what is left of a type 3 hypothesis has no plain meaning.
        under = kind == 3 and any(other.contains(term) for other in design.terms)
        return None if under and len(tested) < len(term.columns) else (tested, assumed)

    return split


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
    coding = np.linalg.inv(own.transform @ _sum_coded(estimates, mean)[1])
    if not own.design.terms[0].variables:  # or a large intercept would reach the terms by rounding
        coding[1:, 0] = 0
    return coding


def _sum_coded(estimates: Estimates, mean: MeanModel) -> tuple[Floats, Floats]:
    """Every column of the model under contr.sum: on the rows, and in the fit's basis."""
    own = mean.predictor
    terms = [
        replace(term, variables=tuple(replace(v, contrast="contr.sum") for v in term.variables))
        for term in own.full_design.terms
    ]
    matrix = Design(own.design.predictor, tuple(terms)).matrix(
        estimates.evaluator, estimates.rows_of(mean)
    )
    in_basis = own.basis.T @ matrix / len(matrix)
    outside = np.linalg.norm(matrix - own.basis @ in_basis, axis=0)
    changed = (outside > 1e-5 * np.linalg.norm(matrix, axis=0)).any()
    if changed or (own.aliases and independent_columns(matrix).sum() < len(own.names)):
        raise InputError(
            f"The model of '{mean.response}' changes with the coding of its factors, so it has no "
            "type 3 tests. Add the lower-order terms of its interactions to the formula."
        )
    return matrix, in_basis
