"""Lambda's information when the responses are many, and its inverse by a Schur complement."""

from functools import cached_property

import numpy as np

from pymcglm._arrays import Floats, Ints, record
from pymcglm._implicit import Implicit
from pymcglm.moments.estimator.directions import Directions
from pymcglm.moments.estimator.information import Invertible, invert_information, invert_within
from pymcglm.moments.estimator.pair_form import PairForm, PairKernel


@record
class PairInformation(Invertible):
    """[[kernel, mixed], [mixed', own]], for the rhos and then the powers and taus."""

    kernel: PairKernel
    traces: Floats  # twice those of each power or tau's pieces, by the response that they act on
    owner: Ints
    own: Floats

    @property
    def shape(self) -> tuple[int, int]:
        size = len(self.kernel.pairs[0]) + len(self.own)
        return size, size

    @cached_property
    def mixed(self) -> Floats:
        return mixed_information(self.traces, self.kernel.between[self.owner], self.kernel.pairs)

    def as_form(self) -> PairForm:
        unit = np.eye(len(self.own))
        return PairForm(self.kernel, self.mixed, np.block([[0 * unit, unit], [unit, self.own]]), 0)

    def formed(self) -> Floats:
        result, count = np.empty(self.shape), len(self.mixed)
        rhos = np.arange(count)
        result[:count, :count], result[count:, count:] = self.kernel.block(rhos, rhos), self.own
        result[:count, count:], result[count:, :count] = self.mixed, self.mixed.T
        return result

    def times(self, columns: Floats) -> Floats:
        of_rhos, rest = np.split(columns, [len(self.mixed)])
        first = self.kernel.times(of_rhos) + self.mixed @ rest
        return np.concatenate([first, self.mixed.T @ of_rhos + self.own @ rest])

    def block(self, rows: Ints, columns: Ints) -> Floats:
        return self.formed()[np.ix_(rows, columns)]

    def diagonal(self) -> Floats:
        return np.concatenate([self.kernel.diagonal(), self.own.diagonal()])

    def is_finite(self) -> bool:
        parts = self.kernel.between, self.traces, self.own
        return all(np.isfinite(part).all() for part in parts)

    @cached_property
    def complement(self) -> Floats:
        """own - mixed' kernel^-1 mixed, in closed form: a column of mixed is t P_o' + P_o t'."""
        kernel, traces, among = self.kernel, self.traces, np.ix_(self.owner, self.owner)
        spread, on_owners = traces @ kernel.inverse, traces[:, self.owner]
        diagonals = spread[np.arange(len(traces)), self.owner]
        whole = spread @ traces.T * kernel.between[among] + on_owners * on_owners.T
        lost = 2 * np.outer(diagonals, diagonals) * kernel.hollowing[among]
        return self.own - (whole - lost) / kernel.weight

    def inverse_within(self, free: Directions) -> Implicit:
        late, rows = free.split(len(self.mixed))
        if (
            late.within(self.complement).diagonal() < 1e-14 * late.within(self.own).diagonal()
        ).any():
            raise np.linalg.LinAlgError("singular information")
        inverse = _Inverse(self, invert_within(self.complement, late))
        if not len(rows):
            return inverse
        across = inverse.times(rows.T)
        return _Restricted(inverse, free, across, invert_information(rows @ across))

    def flattest(self, free: Directions) -> Floats:
        """The direction of lambda with the least information, in its parameters' own scales."""
        late = free.split(len(self.mixed))[0]
        scale = np.sqrt(np.maximum(late.within(self.own).diagonal(), np.finfo(float).tiny))
        flat = np.linalg.eigh(late.within(self.complement) / scale / scale[:, None])[1][:, :1]
        rest = late.times(flat / scale[:, None])
        return np.append(-self.kernel.solve(self.mixed @ rest), rest)

    def trace_against(self, variability: PairForm, free: Directions) -> float:
        """tr(inverse V). V is a multiple of this matrix, but for terms of low rank."""
        inverse, ratio = self.inverse_within(free), variability.kernel.weight / self.kernel.weight

        def low_rank(form: PairForm) -> float:
            spans = form.spans()
            return float(np.sum(form.core * (spans.T @ inverse.times(spans))))

        return low_rank(variability) + ratio * (free.shape[1] - low_rank(self.as_form()))


def mixed_information(traces: Floats, of_owner: Floats, pairs: tuple[Ints, Ints]) -> Floats:
    """Between each rho and each power or tau, whose response has the row `of_owner` of P."""
    (a, b), traces, of_owner = pairs, traces.T.copy(), of_owner.T.copy()
    return traces[a] * of_owner[b] + traces[b] * of_owner[a]


@record
class _Inverse(Implicit):
    information: PairInformation
    of_complement: Floats

    @property
    def shape(self) -> tuple[int, int]:
        return self.information.shape

    def times(self, columns: Floats) -> Floats:
        kernel, mixed = self.information.kernel, self.information.mixed
        of_rhos, rest = np.split(columns, [len(mixed)])
        rest = self.of_complement @ (rest - mixed.T @ kernel.solve(of_rhos))
        return np.concatenate([kernel.solve(of_rhos - mixed @ rest), rest])


@record
class _Restricted(Implicit):
    """Under restrictions on the rhos, by Lagrange's multipliers."""

    inverse: _Inverse
    free: Directions
    across: Floats
    weights: Floats

    @property
    def shape(self) -> tuple[int, int]:
        return self.inverse.shape

    def times(self, columns: Floats) -> Floats:
        moves = self.inverse.times(columns) - self.across @ (
            self.weights @ (self.across.T @ columns)
        )
        return self.free.times(moves[self.free.moving])  # so that they hold exactly
