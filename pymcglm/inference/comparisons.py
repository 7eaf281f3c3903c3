"""Tables of marginal means, of their pairs, and of planned contrasts."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymcglm._arrays import Bools
from pymcglm._errors import InputError, check_choice, check_flag, check_level
from pymcglm.display.table import Table
from pymcglm.inference import scales, weights
from pymcglm.inference.adjust import ADJUSTMENTS, BY_LARGEST, adjusted, read_adjustment
from pymcglm.inference.estimable import WHY_NOT, of_full_rows
from pymcglm.inference.estimates import Contrast, Estimates, stack
from pymcglm.inference.letters import compact_letters
from pymcglm.inference.means import (
    Cells,
    Family,
    check_size,
    combined,
    compare,
    grid_notes,
    test_one,
)
from pymcglm.inference.prediction import SCALES, with_intervals
from pymcglm.inference.scales import Comparing
from pymcglm.inference.wald import method_notes, small_design_note
from pymcglm.inference.weights import Weights

# A family's comparisons, given its levels and the sign to write between a pair.
Chooser = Callable[[list[str], str], Weights]

_NO_CONTROL = "Dunnett's adjustment is for comparisons with a control"


def marginal_means(
    estimates: Estimates,
    cells: Sequence[Cells],
    scale: str,
    letters: bool,
    adjust: str,
    level: float,
    use_f: bool,
) -> Table:
    check_choice("scale", scale, SCALES)
    check_flag("letters", letters)
    method, frames = read_adjustment(adjust), []
    families = [family for each in cells for family in each.families]
    if letters:
        if method == "dunnett":
            raise InputError(f"{_NO_CONTROL}, and letters need every pair. Use 'tukey' or 'mvt'.")
        check_size([math.comb(len(family.levels), 2) for family in families], method)
    for each in cells:
        counts = each.grid.counts(each.columns)
        undo = scales.transformation(each.mean, estimates.evaluator)
        for family in each.families:
            parts = family.mean, of_full_rows(estimates, family.mean, family.matrix), family.offset
            body = with_intervals(estimates, *parts, scale, level, use_f)
            body = (undo.undone(body) if scale == "response" else body).assign(
                n=counts[family.cells]
            )
            if letters:
                body["letters"] = _letters(estimates, family, body, method, level, use_f)
            frames.append(_labelled(family, family.levels, body))
    title, notes = _scale_of_means(estimates, cells, scale, level)
    if letters:
        notes.append(
            f"Means that share a letter are not shown to differ at the {100 * (1 - level):g}% "
            f"level (adjustment: {ADJUSTMENTS[method]}), which does not show that they are equal."
        )
    means = [of_full_rows(estimates, family.mean, family.matrix) for family in families]
    notes += _closing_notes(estimates, cells, means, use_f, "normal t")
    return Table(pd.concat(frames, ignore_index=True), title, notes)


def _closing_notes(
    estimates: Estimates,
    cells: Sequence[Cells],
    contrasts: Sequence[Contrast],
    use_f: bool,
    distributions: str = "chi-square F",
) -> list[str]:
    stacked = stack(contrasts).rows
    missing = any(np.isnan(each.values).any() for each in contrasts)
    return [
        *[f"NaN marks what cannot be estimated: it rests on {WHY_NOT}."] * missing,
        *grid_notes(cells),
        *method_notes(estimates, use_f, distributions),
        *estimates.explain_vanishing(stacked),
        *small_design_note(estimates, [stacked[stacked.any(axis=1)]], use_f, singly=True),
    ]


def _labelled(family: Family, terms: list[str], body: pd.DataFrame) -> pd.DataFrame:
    head: dict[str, Any] = {"response": family.mean.response, **family.by, "term": terms}
    return pd.concat([pd.DataFrame(head), body], axis=1)


def _scale_of_means(
    estimates: Estimates, cells: Sequence[Cells], scale: str, level: float
) -> tuple[str, list[str]]:
    title, notes, undone = "Marginal means", [], []
    for each in cells if scale == "response" else []:
        name, undo = each.mean.response, scales.transformation(each.mean, estimates.evaluator)
        if undo.steps:
            undone.append(f"from {name} to {undo.original}")
        elif undo.remains:
            notes.append(f"The means are those of {name} as written, not back-transformed.")
    if undone:
        title += f", back-transformed {' and '.join(undone)}"
        notes.append(
            "A back-transformed mean is not the arithmetic mean: after a logarithm it is the "
            "geometric one."
        )
    return title, [f"On the {scale} scale, with {100 * level:g}% intervals.", *notes]


def _letters(
    estimates: Estimates, family: Family, body: pd.DataFrame, method: str, level: float, use_f: bool
) -> list[str]:
    """A mean gets none if it has no standard error, or cannot be tested against the others."""
    p_values = np.zeros((len(body), len(body)))
    if len(body) > 1:
        tests = compare(estimates, family, weights.pairs(family.levels, "-"), method, level, use_f)
        p_values[np.triu_indices(len(body), 1)] = tests["p_value"]
    p_values = p_values + p_values.T + np.eye(len(body))
    shown = body["std_error"].notna().to_numpy()
    shown = shown & ~np.isnan(p_values[:, shown]).any(axis=1)
    result = np.full(len(body), "", dtype=object)
    differ = p_values[np.ix_(shown, shown)] < 1 - level
    result[shown] = compact_letters(body["estimate"].to_numpy()[shown], differ)
    return list(result)


def pairwise(
    estimates: Estimates,
    cells: Sequence[Cells],
    control: Any,
    adjust: str,
    joint: bool,
    scale: str,
    level: float,
    use_f: bool,
) -> Table:
    check_choice("scale", scale, SCALES)
    method = read_adjustment(adjust)
    if method == "dunnett" and control is None:
        raise InputError(f"{_NO_CONTROL}. Name it with control=, or use 'tukey' for all pairs.")
    if method == "tukey" and control is not None:
        raise InputError("Tukey's adjustment is for all pairs. With a control, use 'dunnett'.")
    sizes = [len(f.levels) for each in cells[: 1 if joint else None] for f in each.families]
    check_size([math.comb(size, 2) if control is None else size - 1 for size in sizes], method)

    def choose(levels: list[str], sign: str) -> Weights:
        if control is None:
            return weights.pairs(levels, sign)
        return weights.against(control, levels, sign)

    subject = "Pairwise comparisons" if control is None else "Comparisons with a control"
    if joint:
        return _joint_table(estimates, cells, choose, method, use_f, subject)
    subject += " of marginal means" * (control is None)
    if scale == "link":
        subject = subject.replace("comparisons", "differences")
    return _table(estimates, cells, choose, method, scale, level, use_f, subject)


def contrast(
    estimates: Estimates,
    cells: Sequence[Cells],
    given: Any,
    scores: Any,
    adjust: str,
    scale: str,
    level: float,
    use_f: bool,
) -> Table:
    check_choice("scale", scale, SCALES)
    method = read_adjustment(adjust)
    if method == "tukey":
        raise InputError("Tukey's adjustment is for all pairs. For contrasts, use 'mvt' or 'holm'.")
    trends = isinstance(given, str)
    if trends and cells[0].crossed:
        raise InputError("A trend is over one factor. Give the others as by=.")

    def choose(levels: list[str], sign: str) -> Weights:
        chosen = weights.planned(given, levels, scores)
        check_size([len(chosen.names)], method)
        sums, sizes = chosen.matrix.sum(axis=1), abs(chosen.matrix).sum(axis=1)
        if not (uneven := np.flatnonzero(np.abs(sums) > 1e-9 * sizes)).size:
            return chosen
        note = f"The weights of '{chosen.names[uneven[0]]}' sum to {sums[uneven[0]]:.6g}, not 0"
        if sign == "/":
            raise InputError(f"{note}, so it is no ratio. Correct them, or use scale='link'.")
        note += ": it is a combination of the means, tested against zero, and not a contrast."
        return Weights(chosen.names, chosen.matrix, note)

    subject = f"{'Polynomial trends' if trends else 'Contrasts'} of marginal means"
    return _table(estimates, cells, choose, method, scale, level, use_f, subject)


def _table(
    estimates: Estimates,
    cells: Sequence[Cells],
    choose: Chooser,
    method: str,
    scale: str,
    level: float,
    use_f: bool,
    subject: str,
) -> Table:
    check_level(level)
    frames, contrasts, counts, remarks, kinds = [], [], [], [], {}
    for each in cells:
        kind = scales.DIFFERENCES
        if scale == "response":
            kind = kinds[each.mean.response] = scales.comparing(each.mean, estimates.evaluator)
        for family in each.families:
            if not (chosen := choose(family.levels, kind.sign)).names:
                continue
            body = compare(estimates, family, chosen, method, level, use_f)
            frames.append(_labelled(family, chosen.names, kind.shown(body)))
            contrasts.append(combined(estimates, family, chosen))
            counts.append(int(body["estimate"].count()))
            remarks += [chosen.note, kind.remark]
    if any(kind.multiple is not None for kind in kinds.values()):
        remarks.append("A ratio is tested against 1, and has its interval, through its logarithm.")
    intervals = ADJUSTMENTS[method if method in (*BY_LARGEST, "none") else "bonferroni"]
    notes = [
        _adjustment_note(method, counts, f"; of the {100 * level:g}% intervals: {intervals}"),
        *filter(None, dict.fromkeys(remarks)),
        *_closing_notes(estimates, cells, contrasts, use_f),
    ]
    title = f"{subject}: {_kinds_in_words(kinds)}" if kinds else f"{subject}, on the link scale"
    return Table(pd.concat(frames, ignore_index=True), title, notes)


def _kinds_in_words(kinds: dict[str, Comparing]) -> str:
    responses: dict[str, list[str]] = {}
    for response, each in kinds.items():
        responses.setdefault(each.kind, []).append(response)
    if len(responses) == 1:
        return next(iter(responses))
    return "; ".join(f"for {', '.join(names)}, {kind}" for kind, names in responses.items())


def _adjustment_note(method: str, counts: Sequence[int], more: str = "") -> str:
    """`counts` has each family's number of comparisons that can be estimated."""
    if not counts:
        raise InputError("Each level of `by` has only one level to compare. Leave `by` out.")
    size = f" Each family has {max(counts)} comparisons."
    if min(counts) < max(counts):
        size = f" A family has {min(counts)} to {max(counts)} comparisons that can be estimated."
    size *= method != "none" and max(counts) > 1
    return f"Adjustment of p-values: {ADJUSTMENTS[method]}{more}.{size}"


def _joint_table(
    estimates: Estimates,
    cells: Sequence[Cells],
    choose: Chooser,
    method: str,
    use_f: bool,
    subject: str,
) -> Table:
    if method in BY_LARGEST:
        name = {"mvt": "The multivariate t"}.get(method, f"{ADJUSTMENTS[method]}'s")
        raise InputError(f"{name} adjustment is for one response. With joint=True, use 'holm'.")
    frames, every, counts = [], [], []
    for families, chosen in _across_responses(cells, choose):
        contrasts = [combined(estimates, family, chosen) for family in families]
        frame = pd.DataFrame(
            {**families[0].by, "term": name}
            | test_one(estimates, stack([each[k : k + 1] for each in contrasts]), use_f, name)
            for k, name in enumerate(chosen.names)
        )
        counted: Bools = ~np.isnan(np.sum([each.values for each in contrasts], axis=0))
        frame.loc[counted, "p_value"] = adjusted(frame["p_value"].to_numpy()[counted], method)
        frames.append(frame)
        counts.append(int(counted.sum()))
        every += contrasts
    notes = [
        _adjustment_note(method, counts),
        *_closing_notes(estimates, cells, every, use_f),
    ]
    title = f"{subject}, jointly over " + ", ".join(each.mean.response for each in cells)
    return Table(pd.concat(frames, ignore_index=True), title, notes)


def _across_responses(
    cells: Sequence[Cells], choose: Chooser
) -> Iterator[tuple[Sequence[Family], Weights]]:
    layouts = [[(family.by, family.levels) for family in each.families] for each in cells]
    if any(layout != layouts[0] for layout in layouts):
        raise InputError("The responses' formulas nest these factors differently. Leave joint out.")
    for families in zip(*(each.families for each in cells), strict=True):
        if (chosen := choose(families[0].levels, "-")).names:
            yield families, chosen
