"""Evidence on quantities that are related to the rows only by random effects of large blocks.

A quantity's covariances are c = U g, for a sparse g, so no vector as long as the rows is formed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymcglm._arrays import Floats, Ints
from pymcglm.moments.estimator.batch import Batch
from pymcglm.moments.factors.end_to_end import EffectsRoot


class Sharing(NamedTuple):
    """A target's covariance with a row of its group is its `loads` times the row's `columns`."""

    of_targets: Ints
    of_rows: Ints
    loads: Floats  # (k, targets)
    columns: Floats  # (k, rows)


def on_terms(
    batches: Sequence[Batch], response: int, sharing: Sequence[Sharing]
) -> list[tuple[int, Sharing]]:
    """Each one's term among the batches' effects, with its loads on that term's columns."""
    terms = [batch.responses[response].matrices.terms for batch in batches]
    rows, found = [batch.rows[:, 0] for batch in batches], []
    for own in sharing:
        for t in range(len(terms[0])):
            pairs = [(each[t], part) for each, part in zip(terms, rows, strict=True)]
            if all(_same_groups(term.groups, own.of_rows[part]) for term, part in pairs):
                # The term's columns are orthogonal over all the rows, with a mean square of 1.
                weights = sum(term.columns @ own.columns[:, part].T for term, part in pairs)
                found.append((t, own._replace(loads=weights @ own.loads / sum(map(len, rows)))))
                break
    return found


def _same_groups(first: Ints, second: Ints) -> bool:
    _, leaders, codes = np.unique(second, return_index=True, return_inverse=True)
    return len(leaders) == first.max() + 1 and np.array_equal(first[leaders][codes], first)


def through_effects(
    root: EffectsRoot, rows: Ints, sharing: Sequence[tuple[int, Sharing]], vectors: Floats
) -> tuple[Ints, Floats]:
    """The targets that these rows bear on; for each, |l|^2 and l' vectors, with l = root^-1 c."""
    if not sharing:
        return np.zeros(0, np.intp), np.zeros((0, 1 + len(vectors)))
    henderson, entries = root.henderson, []
    crossing, first_kinds = henderson.crossing, np.cumsum([0, *henderson.crossing.widths])
    for term, own in sharing:
        for t in (t for t, source in enumerate(henderson.sources) if source == term):
            kinds = slice(*first_kinds[t : t + 2])
            live = np.flatnonzero(henderson.values[kinds].any(axis=0))
            member = np.full(max(own.of_targets.max(), own.of_rows.max()) + 2, -1)
            member[own.of_rows[rows[live]]] = live
            targets = np.flatnonzero(member[own.of_targets] >= 0)
            loads = henderson.signs[kinds, None] * henderson.turns[t] @ own.loads[:, targets]
            effects = crossing.effects[kinds, member[own.of_targets[targets]]]
            entries.append((loads.ravel(), effects.ravel(), np.tile(targets, len(loads))))
    values, effects, targets = map(np.concatenate, zip(*entries, strict=True))
    reached, columns = np.unique(targets, return_inverse=True)
    if not len(reached):
        return reached, np.zeros((0, 1 + len(vectors)))
    matrix = sparse.csc_array((values, (effects, columns)), (crossing.edges[-1], len(reached)))
    solved = root.solve_transposed(vectors)[..., 0] * henderson.scale
    sums = henderson.effect_signs[:, None] * (henderson.transposed_design @ solved.T)
    return reached, np.column_stack([henderson.explained(matrix), matrix.T @ sums])
