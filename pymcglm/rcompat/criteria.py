"""R's goodness-of-fit measures, robust standard errors and score information criteria."""

from collections.abc import Sequence
from dataclasses import astuple
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymcglm._arrays import Floats, Ints
from pymcglm._errors import InputError, suggests_keywords
from pymcglm.inference.estimates import square_root
from pymcglm.inference.wald import wald
from pymcglm.moments import rowwise
from pymcglm.moments.covariance_choice import CovarianceChoice
from pymcglm.moments.criteria import Criteria, criteria
from pymcglm.moments.equations import invert_information
from pymcglm.moments.result import McGLMResult
from pymcglm.moments.score import one_step
from pymcglm.moments.whitening import Whitened
from pymcglm.rcompat.accessors import from_one, show
from pymcglm.rcompat.tables import usable
from pymcglm.structures.related import Known

Fits = McGLMResult | Sequence[McGLMResult]


def _criteria(object: Fits) -> Criteria:
    """A list of fits counts as one model in which they are independent."""
    fits = [usable(fit) for fit in (object if isinstance(object, list | tuple) else [object])]
    parts = [criteria(fit._fitted, weighted=False) for fit in fits]
    k, ploglik, paic, _, pklic, _ = np.sum([astuple(part) for part in parts], axis=0)
    sizes = [fit.nobs * len(fit._responses()) for fit in fits]
    squares = sum(p.ess * (n - p.parameters) for p, n in zip(parts, sizes, strict=True))
    pbic = k * np.log(sum(sizes)) - 2 * ploglik
    return Criteria(int(k), ploglik, paic, pbic, pklic, squares / (sum(sizes) - k))


def _one(name: str, value: float, verbose: bool) -> dict[str, float]:
    show(f"{name} {value:.6g}", verbose)
    return {name: float(value)}


@suggests_keywords
def plogLik(object: Fits, verbose: bool = True) -> dict[str, float]:
    """The Gaussian log-density of the residuals, and the number of parameters."""
    own = _criteria(object)
    return _one("plogLik", own.ploglik, verbose) | {"df": own.parameters}


@suggests_keywords
def pAIC(object: Fits, verbose: bool = True) -> dict[str, float]:
    """2 k - 2 plogLik."""
    return _one("pAIC", _criteria(object).paic, verbose)


@suggests_keywords
def pBIC(object: Fits, verbose: bool = True) -> dict[str, float]:
    """k log(N R) - 2 plogLik."""
    return _one("pBIC", _criteria(object).pbic, verbose)


@suggests_keywords
def pKLIC(object: Fits, verbose: bool = True) -> dict[str, float]:
    """-2 plogLik - 2 tr(S^-1 V)."""
    return _one("pKLIC", _criteria(object).pklic, verbose)


@suggests_keywords
def ESS(object: Fits, verbose: bool = True) -> dict[str, float]:
    """r' C^-1 r / (N R - k)."""
    return _one("ESS", _criteria(object).ess, verbose)


@suggests_keywords
def gof(object: Fits) -> pd.DataFrame:
    """plogLik, Df, pAIC, pKLIC and pBIC, in one row."""
    own = _criteria(object)
    row = [own.ploglik, own.parameters, own.paic, own.pklic, own.pbic]
    return pd.DataFrame([row], columns=["plogLik", "Df", "pAIC", "pKLIC", "pBIC"])


class _Clustered:
    """r, D and C^-1 D by row, in the reported betas, and each observation's cluster."""

    def __init__(self, object: Any, id: Any) -> None:
        self.fit = usable(object)
        self.solution = solution = self.fit._fitted
        layout = solution.problem.layout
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
        problem, parts = self.solution.problem, []
        for outcome, slot in zip(problem.model.outcomes, problem.layout.slots, strict=True):
            slope = outcome.form.link.slope(outcome.mean.at(self.solution.theta[slot.beta]))
            parts.append(outcome.mean.basis.T * slope)
        return self.owner[:, :, None] * np.concatenate(parts)

    def totals(self, values: Floats) -> Floats:
        """Sum the last axis within clusters, which come first in the result."""
        sums = [np.bincount(self.clusters, row) for row in values.reshape(-1, values.shape[-1])]
        return np.transpose(sums).reshape(self.count, *values.shape[:-1])

    def scores(self) -> Floats:
        return self.totals(np.einsum("rin,rn->in", self.weighted, self.residuals))

    def errors(self, meat: Floats) -> dict[str, Any]:
        bread = self.to_reported @ self.bread
        covariance = bread @ meat @ bread.T
        names = self.fit.params.index[: len(bread)]
        errors = pd.Series(square_root(np.diag(covariance)), names)
        return {"Std.Error": errors, "vcov": pd.DataFrame(covariance, names, names)}


def _clusters(fit: McGLMResult, id: Any) -> Ints:
    frame, rows = fit._estimates.evaluator.frame, fit._estimates.rows
    values = np.asarray(frame[id] if isinstance(id, str) and id in frame else id)
    if values.shape not in ((len(frame),), (len(rows),)):
        raise InputError(
            f"id must be a column's name, or give the cluster of all {len(frame)} rows."
        )
    clusters = pd.factorize(values[rows] if len(values) == len(frame) else values)[0]
    if clusters.min() < 0:
        raise InputError("id is missing in some fitted rows. Every row needs a cluster.")
    return clusters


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
        return parts.totals(np.einsum("rin,rjn->ijn", first, second))

    own, scores = cross(parts.weighted, gradients), parts.scores()[:, :, None]
    rest = parts.information - own
    left = scores + own @ np.linalg.solve(rest, scores)
    plain = parts.totals(np.einsum("rin,rn->in", gradients, parts.residuals))[:, :, None]
    right = scores + cross(parts.weighted, parts.weighted) @ np.linalg.solve(rest.mT, plain)
    result = parts.errors(left[:, :, 0].T @ right[:, :, 0])
    return result | {"Srd.Error": result["Std.Error"]}  # R's spelling


@suggests_keywords
def GOSHO(object: McGLMResult, id: Any, verbose: bool = True) -> dict[str, float]:
    """Gosho's criterion for choosing a covariance structure; smaller is better."""
    parts = _Clustered(object, id)
    inverses = [
        z.tocoo() for z in rowwise.block_diagonal(parts.solution, lambda f: f.inverse_factor())
    ]
    # C^-1 r, using only the pairs of observations that share a cluster.
    within = np.zeros_like(parts.residuals)
    for r, first in enumerate(inverses):
        for s, second in enumerate(inverses):
            block = (first.T @ second).tocoo()
            same = parts.clusters[block.row] == parts.clusters[block.col]
            terms = (
                parts.solution.precision[r, s] * block.data * parts.residuals[s, block.col] * same
            )
            within[r] += np.bincount(block.row, terms, minlength=within.shape[1])
    return _one("Gosho", np.sum((parts.residuals * within - 1) ** 2) / parts.count, verbose)


@suggests_keywords
def RJC(object: McGLMResult, id: Any, verbose: bool = True) -> dict[str, float]:
    """Rotnitzky and Jewell's criterion for choosing a covariance structure; smaller is better."""
    parts = _Clustered(object, id)
    ratio = np.linalg.solve(parts.scores().T @ parts.scores(), parts.information)
    diagonal = np.diag(parts.to_reported @ ratio @ np.linalg.inv(parts.to_reported))
    return _one("RJC", np.hypot(1 - diagonal.mean(), 1 - np.mean(diagonal**2)), verbose)


def _sic_row(
    fit: McGLMResult, addition: Any, r: int, before: int, penalty: float
) -> dict[str, Any]:
    estimates, contrast = one_step(fit._fitted, CovarianceChoice(), addition, [r])
    test = wald(estimates, contrast, False, str(addition))
    total = before + test["df"]
    return {
        "SIC": penalty * total - test["statistic"],
        "df": test["df"],
        "df_total": total,
        "Tu": test["statistic"],
        "Chisq": special.chdtri(test["df"], 0.05),
    }


@suggests_keywords
def mc_sic(
    object: McGLMResult,
    scope: str | Sequence[str],
    data: Any = None,
    response: int = 1,
    penalty: float = 2,
    weights: Any = None,
) -> pd.DataFrame:
    """The score information criterion for adding each of `scope` to a response's formula.

    The fit keeps its data and its weights, so `data` and `weights` are not read.
    """
    fit, terms = usable(object), [scope] if isinstance(scope, str) else list(scope)
    (r,) = from_one(response, len(fit._responses()), "response")
    before = len(fit._estimates.means[r].predictor.names)
    table = pd.DataFrame([_sic_row(fit, term, r, before, penalty) for term in terms])
    table.insert(1, "Covariates", terms)
    return table


@suggests_keywords
def mc_sic_covariance(
    object: McGLMResult,
    scope: Sequence[Any],
    idx: Any,
    data: Any = None,
    penalty: float = 2,
    response: int = 1,
    weights: Any = None,
) -> pd.DataFrame:
    """The same for adding matrices; those with equal `idx` are added together."""
    fit, groups = usable(object), np.ravel(idx)
    if len(groups) != len(scope):
        raise InputError(f"scope has {len(scope)} matrices, but idx has {len(groups)} entries.")
    (r,) = from_one(response, len(fit._responses()), "response")
    before = len(fit._fitted.problem.model.outcomes[r].components)
    additions = [Known([scope[j] for j in np.flatnonzero(groups == g)]) for g in np.unique(groups)]
    return pd.DataFrame([_sic_row(fit, each, r, before, penalty) for each in additions])
