"""R's robust standard errors, and its criteria that compare them with the model's."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from pymcglm._arrays import Floats, Ints
from pymcglm._errors import InputError, suggests_keywords
from pymcglm.api.mcglm_result import McGLMResult
from pymcglm.inference.estimates import square_root
from pymcglm.moments.estimator.information import invert_information
from pymcglm.moments.estimator.whitening import Whitened
from pymcglm.moments.fitted import rowwise
from pymcglm.rcompat.accessors import complete_fit
from pymcglm.rcompat.criteria import reported
from pymcglm.rcompat.tables import usable


class _Clustered:
    """r, D and C^-1 D by row, in the reported betas, and each observation's cluster."""

    def __init__(self, object: Any, id: Any) -> None:
        self.fit = usable(complete_fit(object, "sum over clusters"))
        self.solution = solution = self.fit._fitted
        layout = solution.batched.layout
        self.clusters = _clusters(self.fit, id)
        self.count = int(self.clusters.max()) + 1
        self.residuals = rowwise.residuals(solution, "raw")
        self.to_reported = layout.jacobian(solution.theta)[: layout.betas, : layout.betas]
        self.owner = np.eye(len(layout.slots))[:, layout.beta_owner]

        def weighted(white: Whitened) -> Floats:
            mixed = solution.precision[:, layout.beta_owner, None, None] * white.gradients
            pairs = zip(white.factored, mixed, strict=True)
            return np.concatenate([own.solve_transposed(part) for own, part in pairs])

        self.weighted = rowwise.by_row(solution, weighted).reshape(*self.owner.shape, -1)
        self.information = np.einsum("rin,rjn->ij", self.weighted, self.gradients())
        self.bread = invert_information(self.information)

    def gradients(self) -> Floats:
        """D, as (R, betas, N)."""
        batched, parts = self.solution.batched, []
        for outcome, slot in zip(batched.model.outcomes, batched.layout.slots, strict=True):
            slope = outcome.form.link.slope(outcome.mean.at(self.solution.theta[slot.beta]))
            parts.append(outcome.mean.basis.T * slope)
        return self.owner[:, :, None] * np.concatenate(parts)

    def totals(self, values: Floats) -> Floats:
        """Sum (R, ..., N) within clusters, which come first in the result."""
        sums = [
            [np.bincount(own, row, self.count) for row in part.reshape(-1, len(own))]
            for own, part in zip(self.clusters, values, strict=True)
        ]
        return np.sum(sums, axis=0).T.reshape(self.count, *values.shape[1:-1])

    def within_clusters(self, values: Floats) -> Floats:
        """C^-1 times (R, k, N) values, using only the pairs of observations in one cluster."""
        inverses = rowwise.block_diagonal(self.solution, lambda own: own.inverse_factor())
        result = np.zeros_like(values)
        for (r, first), (s, second) in itertools.product(enumerate(inverses), repeat=2):
            block = (first.T @ second).tocoo()
            block.data *= self.clusters[r, block.row] == self.clusters[s, block.col]
            result[r] += self.solution.precision[r, s] * (block.tocsr() @ values[s].T).T
        return result

    def scores(self) -> Floats:
        return self.totals(self.weighted * self.residuals[:, None])

    def errors(self, meat: Floats) -> dict[str, Any]:
        bread = self.to_reported @ self.bread
        covariance = bread @ meat @ bread.T
        names = self.fit.params.index[: len(bread)]
        errors = pd.Series(square_root(np.diag(covariance)), names)
        return {"Std.Error": errors, "vcov": pd.DataFrame(covariance, names, names)}


def _clusters(fit: McGLMResult, id: Any) -> Ints:
    """(R, N). An id for each row joins the responses; one for the stacked responses need not."""
    frame, rows = fit._estimates.evaluator.frame, fit._estimates.rows
    values = np.asarray(frame[id] if isinstance(id, str) and id in frame else id)
    count = len(fit._responses())
    sizes = [(copies, size) for size in (len(frame), len(rows)) for copies in (1, count)]
    shape = next((shape for shape in sizes if values.shape == (np.prod(shape),)), None)
    if shape is None:
        raise InputError(
            f"id must be a column's name, or give the cluster of all {len(frame)} rows."
        )
    values = values.reshape(shape)[:, rows if shape[1] == len(frame) else slice(None)]
    clusters = pd.factorize(values.ravel())[0].reshape(values.shape)
    if clusters.min() < 0:
        raise InputError("id is missing in some fitted rows. Every row needs a cluster.")
    return np.broadcast_to(clusters, (count, len(rows)))


@suggests_keywords
def mc_robust_std(object: McGLMResult, id: Any) -> dict[str, Any]:
    """The sandwich (CR0) standard errors of the betas, as Std.Error and vcov."""
    parts = _Clustered(object, id)
    return parts.errors(parts.scores().T @ parts.scores())


@suggests_keywords
def mc_bias_corrected_std(object: McGLMResult, id: Any) -> dict[str, Any]:
    """R's leverage-corrected sandwich. It is not quite Mancl and DeRouen's: that is "cr3"."""
    parts = _Clustered(object, id)
    gradients = parts.gradients()

    # With H = D J^-1 D' C^-1, (I - H)^-1 needs only matrices of the size of J.
    def cross(first: Floats, second: Floats) -> Floats:
        return parts.totals(np.einsum("rin,rjn->rijn", first, second))

    within, scores = parts.within_clusters(gradients), parts.scores()[:, :, None]
    rest, residuals = parts.information - cross(within, gradients), parts.residuals[:, None]

    def side(outer: Floats, middle: Floats, inner: Floats) -> Floats:
        solved = np.linalg.solve(middle, parts.totals(inner * residuals)[:, :, None])
        return scores + cross(parts.weighted, outer) @ solved

    left, right = side(gradients, rest, within), side(within, rest.mT, gradients)
    result = parts.errors(left[:, :, 0].T @ right[:, :, 0])
    return result | {"Srd.Error": result["Std.Error"]}  # R's spelling


@suggests_keywords
def GOSHO(object: McGLMResult, id: Any, verbose: bool = True) -> dict[str, float]:
    """Gosho's criterion for choosing a covariance structure; smaller is better."""
    parts = _Clustered(object, id)
    within = parts.within_clusters(parts.residuals[:, None])[:, 0]
    return reported("Gosho", np.sum((parts.residuals * within - 1) ** 2) / parts.count, verbose)


@suggests_keywords
def RJC(object: McGLMResult, id: Any, verbose: bool = True) -> dict[str, float]:
    """Rotnitzky and Jewell's criterion for choosing a covariance structure; smaller is better."""
    parts = _Clustered(object, id)
    if parts.count <= len(parts.information):  # their scores sum to zero
        raise InputError(
            f"RJC needs more clusters than coefficients, but there are {parts.count} and "
            f"{len(parts.information)}. Compare the structures by GOSHO or gof."
        )
    ratio = np.linalg.solve(parts.scores().T @ parts.scores(), parts.information)
    diagonal = np.diag(parts.to_reported @ ratio @ np.linalg.inv(parts.to_reported))
    return reported("RJC", np.hypot(1 - diagonal.mean(), 1 - np.mean(diagonal**2)), verbose)
