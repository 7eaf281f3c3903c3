"""Cluster-robust covariances of the regression coefficients: CR0, CR2 and CR3."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from pymcglm._arrays import Floats, Ints, record
from pymcglm._errors import InputError
from pymcglm._memory import check_memory
from pymcglm.moments import stacks
from pymcglm.moments.estimator.batched import Shards
from pymcglm.moments.estimator.whitening import Factored, Whitened
from pymcglm.moments.fitted import rowwise
from pymcglm.moments.fitted.subspace import Metric, settled_answers
from pymcglm.moments.solver.fit import FittedModel
from pymcglm.structures.blocks import Partition, blocks_by_size, from_labels
from pymcglm.structures.matrices import Sparse

_ENTRIES_AT_ONCE = 2_000_000
_NO_RESIDUAL = 1e-10  # 1 - leverage below this: the fit passes through that direction
PROJECTED_FROM = 300  # values in a cluster, from which CR2 forms no matrix of its size
# Each of these is a minute or so.
_MOST_CR2_WORK = 2e10  # clusters x coefficients^3
_MOST_PAIRED = 30_000  # contrasts x coefficients


@record
class Forms:
    """CR2 is a sum over clusters of squares of linear forms g in the whitened errors.

    For contrasts c and d, g_i(c)' g_j(d) = (i == j) c' own_i d + (shared_i c)' middle (shared_j d).
    """

    expected: Floats  # (p, p): the sum of `diagonal`
    diagonal: Floats  # (G, p, p): own + low
    low: Floats  # (G, p, p): shared' middle shared
    shared: Floats  # (G, k, p)
    middle: Floats  # (k, k)

    def within(self, rows: Floats) -> float:
        """What each cluster, paired with itself, adds to `_between`."""
        used = _span(rows)

        def squares(stack: Floats) -> float:
            part = rows[:, used] @ stack[:, used, used] @ rows[:, used].T
            return float(
                np.einsum("gst,gts->", part, part) + np.sum(np.einsum("gss->g", part) ** 2)
            )

        return squares(self.diagonal) - squares(self.low)


def _span(rows: Floats) -> slice:
    """The columns that are not zero: often those of one response among many."""
    used = np.flatnonzero(rows.any(axis=0))
    return slice(used[0], used[-1] + 1)


def _joined(parts: Sequence[Forms]) -> Forms:
    """Only products of two entries are summed over a stack, so its QR triangle serves as well."""

    def triangle(pieces: list[Floats]) -> Floats:
        whole = np.concatenate(pieces)
        if len(whole) <= whole[0].size:
            return whole
        return np.asarray(np.linalg.qr(whole.reshape(len(whole), -1), "r")).reshape(
            -1, *whole.shape[1:]
        )

    return Forms(
        np.sum([each.expected for each in parts], axis=0),
        triangle([each.diagonal for each in parts]),
        triangle([each.low for each in parts]),
        triangle([each.shared for each in parts]),
        parts[0].middle,
    )


@dataclass(frozen=True)
class Sandwich:
    covariance: Floats  # of the working betas
    clusters: int
    forms: Forms | None

    def compact(self) -> "Sandwich":
        """Of a size that does not grow with the number of clusters."""
        return replace(self, forms=self.forms and _joined([self.forms]))

    def __add__(self, other: "Sandwich") -> "Sandwich":
        forms = self.forms and other.forms and _joined([self.forms, other.forms])
        return Sandwich(self.covariance + other.covariance, self.clusters + other.clusters, forms)

    def as_plain(self) -> dict[str, Any]:
        return vars(self) | {"forms": self.forms and vars(self.forms)}

    @staticmethod
    def from_plain(plain: dict[str, Any]) -> "Sandwich":
        forms = plain["forms"] and Forms(**plain["forms"])
        return Sandwich(plain["covariance"], plain["clusters"], forms)


def hotelling_df(sandwiches: Shards, rows: Floats) -> tuple[float, float]:
    """The df and scale of Pustejovsky and Tipton's test; Satterthwaite's for one contrast."""
    count = len(rows)
    if rows.size > _MOST_PAIRED:
        raise InputError(
            f"The df of CR2 for {count:,} of {rows.shape[1]:,} coefficients at once would take "
            "too long. Test fewer at once, or use with_cov('cr3')."
        )
    sizes, axes = np.linalg.eigh(rows @ sandwiches.sum(lambda each: each.forms.expected) @ rows.T)
    if sizes.min() <= 1e-12 * sizes.max():
        return np.nan, np.nan
    unit_rows = (axes / np.sqrt(sizes)).T @ rows
    within = sandwiches.sum(lambda each: each.forms.within(unit_rows))
    wishart_df = count * (count + 1) / (within + _between(sandwiches, unit_rows))
    return float(wishart_df - count + 1), float((wishart_df - count + 1) / wishart_df)


def _between(sandwiches: Shards, rows: Floats) -> float:
    """The sum over pairs of clusters. It runs through Gram matrices, so nothing is G x G, and
    takes a few contrasts at a time, as the whole has (coefficients x contrasts)^2 entries."""

    def grams(some: Ints, each: Sandwich) -> Floats:
        assert each.forms is not None
        plain = each.forms.shared[:, :, _span(rows)] @ rows[:, _span(rows)].T
        mixed = np.tensordot(each.forms.middle, plain, (1, 1)).swapaxes(0, 1)
        sides = (mixed[:, :, some], plain), (plain[:, :, some], mixed)
        return np.array([np.tensordot(left, right, (0, 0)) for left, right in sides])

    count, total = len(rows), 0.0
    for some in np.array_split(np.arange(count), min(rows.size**2 // _ENTRIES_AT_ONCE + 1, count)):
        paired, turned = sandwiches.sum(partial(grams, some))
        total += np.einsum("asbt,bsat->", paired, paired) + np.vdot(paired, turned)
    return float(total)


@record
class _Clusters:
    """Clusters of one size, with all the responses stacked and whitened."""

    rows: Ints  # (n, G)
    gradients: Floats  # (G, R n, p)
    residuals: Floats  # (G, R n, 1)
    weighted: Floats  # the gradients times the weights


def sandwich(
    fitted: FittedModel, kind: str, cluster_codes: Ints, bread: Floats, units: Floats
) -> Sandwich:
    """One shard's part of the covariance. `bread` is J^-1, and `units` each
    response's root mean variance, both over all the shards."""
    split = from_labels(cluster_codes)
    if kind == "cr2":
        return _cr2(fitted, split, bread, units)
    covariance = np.zeros_like(bread)
    for part in _clusters(fitted, split, square=False):
        scores = _cr3_scores(part, bread) if kind == "cr3" else part.weighted.mT @ part.residuals
        influence = scores[:, :, 0] @ bread
        covariance += influence.T @ influence
    return Sandwich(covariance, fitted.batched.model.count_informative(split), None)


def _cr3_scores(part: _Clusters, bread: Floats) -> Floats:
    """(I - X' W X B)^-1 X' W r, solved on the shorter side of X."""
    weighted, reach = part.weighted.mT, part.gradients @ bread
    short = reach.shape[1] < len(bread)
    hat = reach @ weighted if short else weighted @ reach
    kept = np.eye(hat.shape[1]) - hat
    if np.abs(np.linalg.eigvals(kept)).min() < _NO_RESIDUAL:
        raise InputError(
            "CR3 is undefined, because one cluster alone determines a coefficient. Use "
            "'cr2', or remove that term from the formula."
        )
    if short:
        return weighted @ np.linalg.solve(kept, part.residuals)
    return np.linalg.solve(kept, weighted @ part.residuals)


def _clusters(fitted: FittedModel, split: Partition, square: bool) -> Iterator[_Clusters]:
    batched = fitted.batched
    responses, betas = len(batched.layout.slots), batched.layout.betas
    root = np.linalg.cholesky(batched.layout.correlation(fitted.theta))
    unmix = linalg.solve_triangular(root, np.eye(responses), lower=True)
    owners, gappy = batched.layout.beta_slices, batched.census.has_gaps
    # With missing cells, a beta moves every response's whitened residuals.
    by_beta = unmix[:, None] if gappy else unmix[:, batched.layout.beta_owner, None]
    membership = np.eye(responses)[:, batched.layout.beta_owner, None, None]

    def gather(white: Whitened) -> Floats:
        own = white.gradients
        if gappy:
            own = white.gaps.filled_gradients(own, owners) if white.gaps else membership * own
        return np.concatenate([white.residuals, own.reshape(-1, *own.shape[-2:])])

    gathered = rowwise.by_row(fitted, gather)
    residuals = unmix @ gathered[:responses]
    by_row = gathered[responses:].reshape(by_beta.shape[2], betas, -1)
    weights = np.ones(len(split.block)) if batched.model.weights is None else batched.model.weights
    for all_rows in blocks_by_size(split):
        length, count = responses * len(all_rows), all_rows.shape[1]
        entries = max(length, betas) * max(length if square else 0, betas)
        for rows in np.array_split(
            all_rows, min(count * entries // _ENTRIES_AT_ONCE + 1, count), 1
        ):
            gradients = np.einsum("rjs,sjig->grij", by_beta, by_row[:, :, rows])
            gradients = gradients.reshape(-1, length, betas)
            yield _Clusters(
                rows,
                gradients,
                residuals[:, rows].transpose(2, 0, 1).reshape(-1, length, 1),
                gradients * np.tile(weights[rows].T, responses)[:, :, None],
            )


def _cr2(fitted: FittedModel, split: Partition, bread: Floats, units: Floats) -> Sandwich:
    """Bell and McCaffrey's adjustment, with the fitted covariance as the working model."""
    batched = fitted.batched
    layout, weighted = batched.layout, batched.model.weights is not None
    largest = len(layout.slots) * float(split.sizes.max())
    projected = batched.is_low_rank or (largest >= PROJECTED_FROM and not batched.census.has_gaps)
    check_memory(
        8 * (12 * largest**2 * (not projected) + 6 * len(split.sizes) * layout.betas**2),
        f"CR2, with {len(split.sizes):,} clusters of up to {split.sizes.max():,} rows,",
        "Use 'cr3', which needs no matrix of a cluster's size.",
    )
    if layout.has_many_rhos and len(split.sizes) * float(layout.betas) ** 3 > _MOST_CR2_WORK:
        raise InputError(
            f"With {len(layout.slots)} responses, CR2 would take too long: each of its "
            f"{len(split.sizes):,} clusters needs a matrix over {layout.betas:,} coefficients. "
            "Use 'cr3'."
        )
    model_based = fitted.covariance[: layout.betas, : layout.betas]

    def adjusted(x: Floats, with_weights: Floats, metric: Floats, present: Floats) -> Floats:
        reach = with_weights @ bread
        hat = x @ reach.mT
        return _adjustment(metric, present - hat - hat.mT + x @ model_based @ x.mT).mT @ reach

    covariance, own, shared = np.zeros_like(bread), [], []
    for part, forms in (_projected if projected else _whole)(fitted, split, units, adjusted):
        x, influence = part.gradients, (forms.mT @ part.residuals)[:, :, 0]
        covariance += influence.T @ influence
        own.append(forms.mT @ forms)
        shared.append((np.concatenate([x, part.weighted], axis=2) if weighted else x).mT @ forms)
    middle = np.block([[model_based, -bread], [-bread, 0 * bread]]) if weighted else -bread
    stacked = np.concatenate(shared)
    low = stacked.mT @ middle @ stacked
    diagonal = np.concatenate(own) + low
    return Sandwich(
        covariance,
        batched.model.count_informative(split),
        Forms(diagonal.sum(axis=0), diagonal, low, stacked, middle),
    )


def _whole(
    fitted: FittedModel, split: Partition, units: Floats, adjusted: Callable[..., Floats]
) -> Iterator[tuple[_Clusters, Floats]]:
    root = np.linalg.cholesky(fitted.batched.layout.correlation(fitted.theta))
    # Each response in its own typical units, or their choice would change the adjustment.
    roots = rowwise.block_diagonal(fitted, Factored.factor)
    factors = [Sparse(factor / unit) for factor, unit in zip(roots, units, strict=True)]
    missing = fitted.batched.model.missing()
    for part in _clusters(fitted, split, square=True):
        blocks = np.array(
            [stacks.blocks_first(f.blocks(part.rows, split.position)) for f in factors]
        )
        length = part.gradients.shape[1]
        whole = np.einsum("rs,rgij->grisj", root, blocks).reshape(-1, length, length)
        present = np.eye(length)
        if missing is not None:  # project on what the observed cells' rows of the factor span
            whole = whole * ~missing[:, part.rows].reshape(length, -1).T[:, :, None]
            padded = whole @ whole.mT + np.eye(length) * ~whole.any(axis=2, keepdims=True)
            present = whole.mT @ np.linalg.solve(padded, whole)
        yield part, adjusted(part.gradients, part.weighted, whole.mT @ whole, present)


def _projected(
    fitted: FittedModel, split: Partition, units: Floats, adjusted: Callable[..., Floats]
) -> Iterator[tuple[_Clusters, Floats]]:
    parts = list(_clusters(fitted, split, square=False))

    def answer(number: int, basis: Floats, metric: Floats) -> Floats:
        x, weighted = basis.mT @ parts[number].gradients, basis.mT @ parts[number].weighted
        return basis @ adjusted(x, weighted, metric, np.eye(basis.shape[2]))

    starts = [
        (part.rows, np.concatenate([part.gradients, part.weighted], axis=2)) for part in parts
    ]
    return zip(parts, settled_answers(Metric(fitted, units), starts, answer), strict=True)


def _adjustment(metric: Floats, left: Floats) -> Floats:
    """(metric left metric)^(-1/2) metric, where `left` is the residuals' covariance."""
    sizes, axes = np.linalg.eigh(left)
    present = sizes[:, ::-1] > _NO_RESIDUAL
    half = metric @ axes * np.sqrt(np.where(sizes > _NO_RESIDUAL, sizes, 0))[:, None]
    directions, values, _ = np.linalg.svd(half)
    inverse = 1 / np.where(present, values, np.inf)
    return (directions * inverse[:, None]) @ directions.mT @ metric
