"""The fitted rows followed by new ones that hold responses, as evidence at the same estimates."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymcglm._arrays import Bools, Floats, Ints
from pymcglm._errors import InputError
from pymcglm._memory import check_memory
from pymcglm.moments import stacks
from pymcglm.moments.estimator.batch import Batch, ResponseBatch
from pymcglm.moments.estimator.parameters import Layout
from pymcglm.moments.estimator.whitening import Whitened, whiten
from pymcglm.moments.factors.dense import DenseSpace
from pymcglm.moments.model.covariance_links import COVARIANCE_LINKS
from pymcglm.moments.solver.fit import FittedModel
from pymcglm.prediction.evidence import Evidence
from pymcglm.prediction.relations import Omega
from pymcglm.prediction.rows import Moments
from pymcglm.structures.blocks import blocks_by_size, partition
from pymcglm.structures.matrices import Diagonal, GroupProduct, Matrix

_ENTRIES = 500_000


def extended_evidence(
    fitted: FittedModel,
    moments: Sequence[Moments],
    omegas: Sequence[Omega],
    values: Floats,
    informative: Bools,
    wanted: Bools,
) -> Evidence:
    """`values` and `informative` are of the new rows, and `wanted` is of the joined ones.

    Only the blocks that bear on a wanted row are kept.
    """
    count = len(fitted.batched.model.rows)
    known = np.flatnonzero(np.r_[np.ones(count, bool), informative])
    groupings = [relation.groups for omega in omegas for relation in omega.relations]
    ones, near = np.ones(len(known)), wanted.copy()
    links: list[Matrix] = [Diagonal(ones), *(GroupProduct(g[known], ones, ones) for g in groupings)]
    split = partition(links, len(known))
    for groups in groupings:
        near |= np.isin(groups, groups[wanted])
    sets = [known[rows][:, near[known[rows]].any(axis=0)] for rows in blocks_by_size(split)]
    sets = [rows for rows in sets if rows.size]
    largest = max(map(len, sets), default=0)
    check_memory(
        100.0 * (len(omegas) * largest) ** 2,
        f"With the responses in new_data, a block of {largest:,} correlated rows",
        "Predict fewer rows at a time, or leave those responses out.",
    )
    block = np.full(len(wanted), -1)
    block[known] = split.block
    layout, theta = _with_known_omega(fitted)
    cells = [_cells(fitted, r, own, values[r]) for r, own in enumerate(moments)]
    missing = np.isnan([own.values for own in cells])

    def each(use: Callable[[Batch, Whitened], Any]) -> list[Any]:
        chunks = (rows for own in sets for rows in _chunks(own, missing))
        batches = (_batch(rows, cells, omegas, missing) for rows in chunks)
        try:
            with np.errstate(all="ignore"):
                return [use(batch, whiten(batch, layout, theta, False)) for batch in batches]
        except stacks.OutsideRegion:
            raise InputError(
                "The rows of new_data that hold responses cannot join the fitted ones: together "
                "they have no valid covariance, as when one repeats another's group and time. "
                "Give a fitted row as it was fitted, or with all its responses missing."
            ) from None

    return Evidence(each, block, layout, np.ones(len(omegas)))


def _with_known_omega(fitted: FittedModel) -> tuple[Layout, Floats]:
    """Each response has one matrix, with a tau of 1, and its whole predictor as an offset."""
    layout, theta = fitted.batched.layout, np.append(fitted.theta, 1.0)
    theta[: layout.betas] = 0
    slots = [
        replace(
            slot,
            form=replace(
                slot.form, covariance=COVARIANCE_LINKS["identity"], fixed_power=slot.powers(theta)
            ),
            tau=slice(layout.size, layout.size + 1),
            log_centres=0 * slot.log_centres,
        )
        for slot in layout.slots
    ]
    return Layout(slots), theta


def _cells(fitted: FittedModel, response: int, new: Moments, values: Floats) -> ResponseBatch:
    """One response on the joined rows, in a line. A cell without a mean gets some other's."""
    outcome, slot = fitted.batched.model.outcomes[response], fitted.batched.layout.slots[response]
    usable = ~np.isnan(new.scale)
    with np.errstate(all="ignore"):
        eta = np.where(usable, slot.form.link.predictor(new.mean), np.nan)
    eta = np.r_[outcome.mean.at(fitted.theta[slot.beta]), eta]
    trials = np.ones(len(outcome.values)) if outcome.trials is None else outcome.trials
    return ResponseBatch(
        np.r_[outcome.values, np.where(usable, values, np.nan)],
        np.vstack([outcome.mean.basis, new.basis]).T,
        np.where(np.isnan(eta), eta[outcome.observed.argmax()], eta),
        np.r_[trials, np.nan_to_num(new.trials, nan=1)],
        np.zeros(0),
    )


def _chunks(rows: Ints, missing: Bools) -> Iterator[Ints]:
    """The blocks of a batch must have as many missing cells."""
    gaps = missing[:, rows].sum(axis=(0, 1))
    most = max(_ENTRIES // (len(missing) * len(rows)) ** 2, 1)
    for count in np.unique(gaps):
        own = rows[:, gaps == count]
        yield from np.array_split(own, -(-own.shape[1] // most), axis=1)


def _batch(
    rows: Ints, cells: Sequence[ResponseBatch], omegas: Sequence[Omega], missing: Bools
) -> Batch:
    responses = []
    for own, omega in zip(cells, omegas, strict=True):
        assert own.offset is not None and own.trials is not None
        matrix = omega.between(rows[:, None], rows) + stacks.identity(len(rows)) * omega.own[rows]
        parts = np.nan_to_num(own.values[rows]), own.basis[:, rows], own.offset[rows]
        responses.append(ResponseBatch(*parts, own.trials[rows], matrix[None]))
    gaps = missing[:, rows]
    return Batch(rows, None, responses, DenseSpace(len(rows)), gaps if gaps.any() else None)
