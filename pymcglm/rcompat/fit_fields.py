"""The fields of R's fitted object, in R's shapes: fields(fit).Regression is fit$Regression."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pymcglm._arrays import Floats
from pymcglm._errors import InputError, suggests_keywords, unknown
from pymcglm.api.mcglm_result import McGLMResult
from pymcglm.design.formula import split_formula
from pymcglm.design.syntax import deparse
from pymcglm.moments.fitted import rowwise
from pymcglm.moments.model.response import BoundResponse
from pymcglm.moments.solver.fit import FittedModel
from pymcglm.rcompat.accessors import complete_fit
from pymcglm.rcompat.matrix_lists import Matrices, as_sparse
from pymcglm.rcompat.model_functions import RList, mc_link_function


class Fields(Mapping[str, Any]):
    """Each field is computed when it is first read, as an attribute or by its name."""

    def __init__(self, makers: dict[str, Callable[[], Any]]) -> None:
        self._makers = makers
        self._made: dict[str, Any] = {}

    def __getitem__(self, name: str) -> Any:
        if name not in self._makers:
            raise KeyError(unknown("field", name, self._makers))
        if name not in self._made:
            self._made[name] = self._makers[name]()
        return self._made[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._makers:
            raise AttributeError(unknown("field", name, vars(self).get("_makers", ())))
        return self[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._makers)

    def __len__(self) -> int:
        return len(self._makers)

    def __dir__(self) -> list[str]:
        return list(self._makers)

    def __repr__(self) -> str:
        return f"<R's fields: {', '.join(self)}>"


@suggests_keywords
def fields(object: McGLMResult) -> Fields:
    """What R's ``fit$...`` gives, for the rows used.

    Lists have an entry for each response. `fitted`, `residuals` and `weights` stack the responses,
    and so do the sparse `C` and `inv_C`. The histories are those of our solver, with no padding.

    Examples
    --------
    >>> from pymcglm import datasets, rcompat as r
    >>> data = datasets.load("poisons")
    >>> f = r.fields(r.mcglm(["time ~ poison"], [r.mc_id(data)], data=data))
    >>> (r.chol(f.inv_C) @ f.residuals).shape, f.list_X[0].shape
    ((48,), (48, 3))
    """
    fit = complete_fit(object, "fields")
    fitted, batched = fit._fitted, fit._fitted.batched
    model, layout = batched.in_memory("fields"), batched.layout
    outcomes, size = model.outcomes, len(model.rows)
    betas, rest = slice(layout.betas), slice(layout.betas, None)

    def each(function: Callable[[BoundResponse], Any]) -> Callable[[], list[Any]]:
        return lambda: [function(outcome) for outcome in outcomes]

    def design(outcome: BoundResponse) -> Floats:
        return outcome.mean.design.matrix(model.evaluator, model.rows)

    def means() -> list[RList]:
        values = fit.params.to_numpy()
        return [
            mc_link_function(values[slot.beta], design(own), own.mean.offset, own.form.link.name)
            for own, slot in zip(outcomes, layout.slots, strict=True)
        ]

    def formulas() -> list[str]:
        sides = [split_formula(each.formula) for each in batched.statement.responses]
        return [f"{deparse(left)} ~ {deparse(right)}" for lefts, right in sides for left in lefts]

    def lengths(part: str) -> list[int]:
        return [len(fitted.theta[getattr(slot, part)]) for slot in layout.slots]

    weights = np.ones(size) if model.weights is None else model.weights
    makers: dict[str, Callable[[], Any]] = {
        "Regression": lambda: fit.params.to_numpy(copy=True)[betas],
        "Covariance": lambda: fit.params.to_numpy(copy=True)[rest],
        "vcov": lambda: fit.cov_params().to_numpy(copy=True),
        "fitted": lambda: rowwise.means(fitted).ravel(),
        "residuals": lambda: rowwise.residuals(fitted, "raw").ravel(),
        "observed": lambda: np.column_stack([own.values for own in outcomes]),
        "C": lambda: _joint(fitted, inverse=False),
        "inv_C": lambda: _joint(fitted, inverse=True),
        "mu_list": means,
        "n_obs": lambda: size,
        "Information": lambda: RList(
            n_betas=lengths("beta"),
            n_taus=lengths("tau"),
            n_power=lengths("power"),
            n_rho=len(layout.pairs[0]),
            n_cov=layout.size - layout.betas,
        ),
        "beta_names": each(lambda own: list(own.mean.names)),
        "list_X": each(design),
        "linear_pred": formulas,
        "matrix_pred": each(
            lambda own: Matrices(z.matrix.to_sparse().copy() for z in own.components)
        ),
        "link": each(lambda own: own.form.link.name),
        "variance": each(lambda own: own.form.variance.name),
        "covariance": each(lambda own: own.form.covariance.name),
        "power_fixed": each(lambda own: own.form.fixed_power is not None),
        "offset": each(lambda own: None if own.mean.offset is None else own.mean.offset.copy()),
        "Ntrial": each(lambda own: np.ones(size) if own.trials is None else own.trials.copy()),
        "weights": lambda: np.tile(weights, len(outcomes)),
        "data": lambda: batched.statement.frame.iloc[model.rows].copy(),
        "IterationRegression": lambda: fitted.path[:, 2:][:, betas].copy(),
        "IterationCovariance": lambda: fitted.path[:, 2:][:, rest].copy(),
        "ScoreRegression": lambda: _scores(fitted)[:, betas],
        "ScoreCovariance": lambda: _scores(fitted)[:, rest],
    }
    return Fields(makers)


def _joint(fitted: FittedModel, inverse: bool) -> sparse.csr_array:
    """C has the blocks rho_rs L_r L_s', and its inverse (rho^-1)_rs L_r^-T L_s^-1."""
    roots: list[Any]
    if inverse:
        roots = [m.T for m in rowwise.block_diagonal(fitted, lambda own: own.inverse_factor())]
    else:
        roots = rowwise.block_diagonal(fitted, lambda own: own.factor())
    between = fitted.precision if inverse else fitted.batched.layout.correlation(fitted.theta)
    blocks = [[between[r, s] * (a @ b.T) for s, b in enumerate(roots)] for r, a in enumerate(roots)]
    return sparse.csr_array(sparse.block_array(blocks))


def _scores(fitted: FittedModel) -> Floats:
    """The estimating functions of the reported parameters, at each point of the path."""
    layout, system = fitted.batched.layout, fitted.batched.system
    points = [layout.working(point) for point in fitted.path[:, 2:]]
    return np.array([np.linalg.solve(layout.jacobian(at).T, system.at(at).psi) for at in points])


@suggests_keywords
def chol(x: Any) -> Any:
    """R's chol: the UPPER triangle U with U'U = x. A sparse matrix stays sparse."""
    matrix = as_sparse(x)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"chol needs a square matrix, not one of the shape {matrix.shape}.")
    block = csgraph.connected_components(matrix, directed=False)[1]
    order, sizes = np.argsort(block, kind="stable"), np.bincount(block)
    root = sparse.csr_array(matrix.shape)
    for size in np.unique(sizes):  # independent blocks of one size are factored together
        rows = order[sizes[block[order]] == size].reshape(-1, size)
        i, j = (each.ravel() for each in np.broadcast_arrays(rows[:, :, None], rows[:, None]))
        try:
            lower = np.linalg.cholesky(np.reshape(matrix[j, i], (-1, size, size)))
        except np.linalg.LinAlgError:
            raise InputError("chol needs a positive definite matrix.") from None
        root = root + sparse.csr_array((lower.ravel(), (j, i)), shape=matrix.shape)
    return root if sparse.issparse(x) else root.toarray()
