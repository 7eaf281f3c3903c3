"""What the observed cells say of any quantity whose covariance with them is known.

A response is mu + V^1/2 A e, where A A' = Omega and the e of one row correlate by rho. A quantity
with the covariances c is l'e, with l = A^-1 c, plus a part that no observed cell shares. That is
the joint covariance with its row placed last, which leaves the other rows' as it was.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pymcglm._arrays import Floats, Ints
from pymcglm.moments.estimator.batch import Batch
from pymcglm.moments.estimator.parameters import Layout
from pymcglm.moments.estimator.whitening import Whitened
from pymcglm.moments.factors.dense import DenseSpace
from pymcglm.moments.factors.end_to_end import EffectsRoot
from pymcglm.moments.solver.fit import FittedModel
from pymcglm.prediction.relations import Between
from pymcglm.prediction.through_effects import Sharing, on_terms, through_effects

_ENTRIES = 1_000_000  # of the covariances that are held at once


class Predicted(NamedTuple):
    """For each quantity, in units of V^1/2, at the estimates."""

    shift: Floats  # the best linear predictor, less the mean
    variance: Floats  # of its error, were beta known
    gradient: Floats  # (n, betas): minus the derivative of `shift` in the working betas


@dataclass(frozen=True)
class Evidence:
    """Observed cells, in batches. `block` is each row's; -1 if it is in none."""

    each: Callable[[Callable[[Batch, Whitened], Any]], list[Any]]
    block: Ints
    layout: Layout
    units: Floats  # for each response, its factor's root over A
    low_rank: FittedModel | None = None  # the fit, if its blocks are held through their effects

    def of_targets(
        self,
        response: int,
        variances: Floats,
        groupings: Sequence[tuple[Ints, Ints]],
        between: Between,
        sharing: Sequence[Sharing] | None,
    ) -> Predicted:
        """c' C^-1 r, and v - c' C^-1 c. `between` gives c, for targets and rows.

        A grouping has the targets' groups and the rows'. c is zero unless they share a group.
        `sharing` gives c again, if only random effects relate them.
        """
        if self.low_rank is not None and sharing is not None:
            batches = self.low_rank.batched.system.batches
            return self._through_effects(response, variances, on_terms(batches, response, sharing))
        if self.low_rank is not None:
            dense = fitted_evidence(self.low_rank.dense("This prediction"), "")
            return dense.of_targets(response, variances, groupings, between, None)
        related = self._related(len(variances), groupings)

        def of_batch(batch: Batch, white: Whitened) -> list[tuple[Ints, Floats]]:
            own, found = white.factored[response], []
            vectors = _vectors(white, response, self.layout)
            for blocks, targets, real in _rounds(
                related, self.block[batch.rows[0]], len(batch.rows)
            ):
                inverse = own.dense.inverse
                inverse = inverse if inverse.shape[-1] == 1 else inverse[..., blocks]
                covariances = (
                    between(targets[:, None], batch.rows[:, blocks]) * self.units[response]
                )
                loads = _apply(own.dense.space, inverse, covariances).transpose(2, 0, 1)
                sums = loads @ vectors[..., blocks].T
                lost = np.sum(sums[..., 1 + self.layout.betas :] ** 2, axis=2)
                explained = np.sum(loads**2, axis=2) - lost
                parts = np.dstack([explained, sums[..., : 1 + self.layout.betas]])
                found.append((targets.T[real.T], parts[real.T]))
            return found

        return self._summed(variances, of_batch)

    def _through_effects(
        self, response: int, variances: Floats, sharing: Sequence[tuple[int, Sharing]]
    ) -> Predicted:
        scaled = [(t, own._replace(loads=own.loads * self.units[response])) for t, own in sharing]

        def of_batch(batch: Batch, white: Whitened) -> list[tuple[Ints, Floats]]:
            root, vectors = white.factored[response].root, _vectors(white, response, self.layout)
            assert isinstance(root, EffectsRoot)
            return [through_effects(root, batch.rows[:, 0], scaled, vectors)]

        return self._summed(variances, of_batch)

    def _summed(
        self, variances: Floats, of_batch: Callable[[Batch, Whitened], list[tuple[Ints, Floats]]]
    ) -> Predicted:
        totals = np.zeros((len(variances), 2 + self.layout.betas))
        for found in self.each(of_batch):
            for targets, parts in found:
                np.add.at(totals, targets, parts)
        return Predicted(totals[:, 1], variances - totals[:, 0], totals[:, 2:])

    def _related(self, count: int, groupings: Sequence[tuple[Ints, Ints]]) -> sparse.csr_array:
        """For each block, the targets that share a group with one of its rows."""
        rows, blocks = np.flatnonzero(self.block >= 0), self.block.max() + 1
        related = sparse.csr_array((blocks, count))
        for of_targets, of_rows in groupings:
            size = max(of_targets.max(initial=0), of_rows.max()) + 1
            holds = np.ones(len(rows)), (self.block[rows], of_rows[rows])
            joins = np.ones(count), (of_targets, np.arange(count))
            shared = sparse.csr_array(holds, (blocks, size)) @ sparse.csr_array(
                joins, (size, count)
            )
            related = sparse.csr_array(related + shared)
        return related

    def of_rows(self, response: int, own_errors: Floats) -> Predicted:
        """Each row's own cell, less an independent error of this variance: A e - own A^-T e."""
        unit, betas = self.units[response], self.layout.betas

        def of_batch(batch: Batch, white: Whitened) -> tuple[Ints, Floats]:
            root, errors = white.factored[response].root, own_errors[batch.rows]
            vectors = _vectors(white, response, self.layout)
            moved = root.times(vectors) / unit - errors * unit * root.solve_transposed(vectors)
            variance = errors - (errors * unit) ** 2 * root.precisions()
            variance += np.sum(moved[1 + betas :] ** 2, axis=0)
            return batch.rows, np.concatenate([variance[None], moved[: 1 + betas]])

        totals = np.full((2 + betas, len(self.block)), np.nan)
        for rows, parts in self.each(of_batch):
            totals[:, rows] = parts
        return Predicted(totals[1], totals[0], totals[2:].T)


def fitted_evidence(fitted: FittedModel, purpose: str) -> Evidence:
    batched, theta = fitted.batched, fitted.theta
    block = batched.in_memory(purpose).blocks.block
    units = np.exp([slot.log_centres @ slot.powers(theta) / 2 for slot in batched.layout.slots])
    each, low_rank = functools.partial(batched.system.each, theta=theta), batched.is_low_rank
    return Evidence(each, block, batched.layout, units, fitted if low_rank else None)


def _vectors(white: Whitened, response: int, layout: Layout) -> Floats:
    """(n, m, B): e, filled in; minus its derivative in each beta; and H, with Var(e) = H H'."""
    owners, residuals = layout.beta_slices, white.residuals[response][None]
    if white.gaps is None:
        return np.concatenate(
            [residuals, white.gradients * (layout.beta_owner == response)[:, None, None]]
        )
    unknown = white.gaps.h[:, :, response].transpose(1, 2, 0)
    unknown = np.broadcast_to(unknown, (len(unknown), *residuals.shape[1:]))
    gradients = white.gaps.filled_gradients(white.gradients, owners)[response]
    return np.concatenate([residuals, gradients, unknown])


def _apply(space: DenseSpace, matrices: Floats, vectors: Floats) -> Floats:
    """A shared matrix takes all the (k, m, B) vectors in one product."""
    if matrices.shape[-1] > 1 or len(matrices) != space.size:
        return space.apply(matrices, vectors)
    return np.tensordot(matrices[..., 0], vectors, (1, 1)).swapaxes(0, 1)


def _rounds(
    related: sparse.csr_array, ids: Ints, size: int
) -> Iterator[tuple[Ints, Ints, np.ndarray]]:
    """Some of these blocks, (k, B) targets for them, and which of those are not padding."""
    starts, counts, done = related.indptr[ids], np.diff(related.indptr)[ids], 0
    while len(blocks := np.flatnonzero(counts > done)):
        step = min(max(_ENTRIES // (size * len(blocks)), 1), counts.max() - done)
        ranks = done + np.arange(step)[:, None]
        places = starts[blocks] + np.minimum(ranks, counts[blocks] - 1)
        yield blocks, related.indices[places], ranks < counts[blocks]
        done += step
