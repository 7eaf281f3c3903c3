"""The fitted covariance of the observations: all of it, or one group's, with labels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymcglm._arrays import Bools, Floats, Ints
from pymcglm._errors import InputError
from pymcglm._memory import check_memory
from pymcglm.design.syntax import Node
from pymcglm.moments import stacks
from pymcglm.moments.estimator.batch import Batch
from pymcglm.moments.estimator.whitening import Whitened
from pymcglm.moments.model.bound import BoundModel
from pymcglm.moments.solver.fit import FittedModel
from pymcglm.prediction.joined import group_values, shared_codes
from pymcglm.structures.groups import crossing_label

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
    sizes = split.sizes[np.unique(split.block[cells.any(axis=0)])] * float(len(cells))
    advice = "Ask for one group's block, as in fitted_covariance(3)."
    check_memory(60 * np.sum(sizes**2), "The fitted covariance", advice)
    numbers = np.where(cells, np.cumsum(cells).reshape(cells.shape) - 1, -1)

    def entries(batch: Batch, white: Whitened) -> tuple[Floats, Ints]:
        blocks = cells[:, batch.rows].any(axis=(0, 1))
        if not blocks.any():
            return np.zeros(0), np.zeros((2, 0), np.intp)
        factors = np.hstack([stacks.blocks_first(f.factor()[..., blocks]) for f in white.factored])
        joint = factors @ factors.mT * np.kron(white.correlation, np.ones(2 * batch.rows.shape[:1]))
        spread = np.sqrt(np.einsum("bii->bi", joint))
        own = numbers[:, batch.rows[:, blocks]].reshape(-1, len(joint)).T
        kept = np.abs(joint) > _ROUNDING * spread[:, :, None] * spread[:, None]
        block, first, second = np.nonzero(kept & (own[:, :, None] >= 0) & (own[:, None] >= 0))
        return joint[block, first, second], np.array([own[block, first], own[block, second]])

    parts = fitted.batched.system.each(entries, fitted.theta)
    values, places = map(np.hstack, zip(*parts, strict=True))
    return sparse.csr_array((values, tuple(places)), shape=(count, count))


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
