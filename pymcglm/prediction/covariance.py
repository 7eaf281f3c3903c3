"""The fitted covariance of the observations: all of it, or one group's, with labels."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymcglm._arrays import Bools, Floats, Ints
from pymcglm._errors import InputError
from pymcglm._memory import check_memory
from pymcglm.design.syntax import Node
from pymcglm.moments.estimator.batch import Batch
from pymcglm.moments.estimator.whitening import Whitened
from pymcglm.moments.model.bound import BoundModel
from pymcglm.moments.solver.fit import FittedModel
from pymcglm.prediction.joined import group_values, shared_codes
from pymcglm.structures.groups import crossing_label

_ENTRIES = 1_000_000
_ROUNDING = 1e-14  # a correlation this small is a zero that the factors did not keep


def fitted_covariance(fitted: FittedModel, group: Any) -> sparse.csr_array | pd.DataFrame:
    model = fitted.batched.in_memory("fitted_covariance()")
    observed = np.array([outcome.observed for outcome in model.outcomes])
    if group is None:
        return _of_cells(fitted, observed)
    chosen = _rows_of(model, group)
    responses, rows = np.nonzero(observed & chosen)
    labels = _labels(model, chosen)[rows]
    if len(observed) > 1:
        names = np.array([outcome.name for outcome in model.outcomes])[responses]
        labels = pd.MultiIndex.from_arrays([names, labels], names=["response", labels.name])
    return pd.DataFrame(_of_cells(fitted, observed & chosen).toarray(), labels, labels)


def _of_cells(fitted: FittedModel, cells: Bools) -> sparse.csr_array:
    """C_rs = rho_rs L_r L_s', on some of the (R, N) cells, response after response."""
    split, count = fitted.batched.model.blocks, int(cells.sum())
    chosen = np.flatnonzero(cells.any(axis=0))
    sizes = np.bincount(split.block[chosen])
    advice = "Ask for one group's block, as in fitted_covariance(3)."
    check_memory(60 * np.sum((sizes * float(len(cells))) ** 2), "The fitted covariance", advice)
    numbers = np.where(cells, np.cumsum(cells).reshape(cells.shape) - 1, -1)
    by_block, starts = (
        chosen[np.argsort(split.block[chosen], kind="stable")],
        np.cumsum(sizes) - sizes,
    )
    rank = np.full(cells.shape[1], -1)
    rank[by_block] = np.arange(len(chosen)) - np.repeat(starts, sizes)

    def entries(batch: Batch, white: Whitened) -> list[tuple[Floats, Ints, Ints]]:
        """Blocks are unrelated, so one vector gives the columns of a chosen row from each."""
        ranks, found = rank[batch.rows], []
        rows, step = batch.rows[ranks >= 0], _ENTRIES // ranks.size + 1
        blocks = split.block[rows]
        spread = np.zeros(cells.shape)
        spread[:, batch.rows] = np.sqrt([own.variances() for own in white.factored])
        for start in range(0, ranks.max() + 1, step):
            asked = np.arange(start, min(start + step, ranks.max() + 1))[:, None]
            present = asked < sizes[blocks]
            partners = by_block[np.where(present, starts[blocks] + asked, 0)]
            for s, second in enumerate(white.factored):
                half = second.root.transposed_times((ranks == asked[..., None]) * second.scale)
                for r, first in enumerate(white.factored):
                    values = (first.root.times(half) * first.scale)[:, ranks >= 0]
                    values *= white.correlation[r, s]
                    kept = np.abs(values) > _ROUNDING * spread[r, rows] * spread[s, partners]
                    which, place = np.nonzero(kept & present & cells[r, rows] & cells[s, partners])
                    ends = numbers[r, rows[place]], numbers[s, partners[which, place]]
                    found.append((values[which, place], *ends))
        return found

    parts = itertools.chain(*fitted.batched.system.each(entries, fitted.theta))
    values, first, second = map(np.concatenate, zip(*parts, strict=True))
    half = sparse.csr_array((values / 2, (first, second)), shape=(count, count))
    return sparse.csr_array(half + half.T)


def _rows_of(model: BoundModel, group: Any) -> Bools:
    """By the values of the structure's first grouping, or of named columns, or of the index."""
    evaluator, terms = model.evaluator, (t for o in model.outcomes for t in o.structure._summands())
    nodes: list[Node] = next((own for t in terms for own in t._groups(evaluator) if own), [])
    values = list(group) if isinstance(group, tuple | list) else [group]
    if isinstance(group, Mapping):
        nodes, values = list(map(evaluator.node, group)), list(group.values())
    if not nodes:
        name, labels = "the index", pd.Series(evaluator.frame.index.to_flat_index())
        found = np.isin(model.blocks.block, model.blocks.block[_equal(labels, group)[model.rows]])
    elif len(values) != len(nodes):
        raise InputError(
            f"A group of '{crossing_label(nodes)}' has {len(nodes)} values, not {group!r}. Give "
            "them as a tuple, or name columns, as in {'id': 3}."
        )
    else:
        name, columns = f"'{crossing_label(nodes)}'", (group_values(n, evaluator) for n in nodes)
        found = np.all(list(map(_equal, columns, values)), axis=0)[model.rows]
    if not found.any():
        raise InputError(f"No fitted row has {group!r} in {name}. Give one of its values.")
    return found


def _equal(column: pd.Series, value: Any) -> Bools:
    if not pd.api.types.is_hashable(value):
        raise InputError(f"A group is chosen by one value, not by {value!r}.")
    codes = shared_codes(column, pd.Series([value]))
    return np.asarray(codes[:-1] == codes[-1])


def _labels(model: BoundModel, chosen: Bools) -> pd.Index:
    """Each fitted row's time, if that tells the chosen rows apart; or else its index."""
    evaluator = model.evaluator
    for term in (term for outcome in model.outcomes for term in outcome.structure._summands()):
        if isinstance(time := getattr(term, "time", None), str):
            node = evaluator.node(time)
            times = pd.Index(group_values(node, evaluator).to_numpy()[model.rows])
            if times[chosen].is_unique:
                return times.rename(crossing_label([node]))
    index = evaluator.frame.index
    return index.to_flat_index()[model.rows].rename(index.name or "row")
