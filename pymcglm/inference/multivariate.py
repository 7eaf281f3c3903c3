"""Wilks, Pillai, Hotelling-Lawley and Roy, for the classical multivariate linear model."""

import numpy as np
import pandas as pd
from scipy import linalg, special

from pymcglm._arrays import Floats
from pymcglm.design.rank import invert_triangular
from pymcglm.display.table import Table
from pymcglm.inference.anova import check_has_terms, term_contrasts, type_note, with_untested_terms
from pymcglm.inference.estimates import Estimates, left_out_notes

STATISTICS = {name.lower(): name for name in ("Wilks", "Pillai", "Hotelling-Lawley", "Roy")}


def classical_manova(
    estimates: Estimates, kind: int, name: str, residual_products: Floats, basis_gram: Floats
) -> Table:
    """The responses share one model matrix; `residual_products` is their error matrix E."""
    first = estimates.means[0]
    # In an orthonormal basis, a hypothesis's sum of products is that of its projected coefficients.
    transform = first.predictor.transform @ invert_triangular(np.linalg.cholesky(basis_gram).T)
    reported = np.column_stack([estimates.values[mean.positions] for mean in estimates.means])
    coefficients = linalg.solve_triangular(transform, reported)
    to_basis = linalg.solve_triangular(
        estimates.jacobian[first.positions, first.positions], transform
    )
    residual_df = estimates.used - len(coefficients)
    records = []
    for label, contrast in term_contrasts(estimates, [first], kind):
        projected = (
            np.linalg.qr((contrast.rows[:, first.positions] @ to_basis).T)[0].T @ coefficients
        )
        roots = linalg.eigh(projected.T @ projected, residual_products, eigvals_only=True)
        value, statistic, df, den_df = _approximate(
            name, roots.clip(0), len(projected), residual_df
        )
        records.append(
            {
                "term": label,
                "term_df": len(projected),
                "value": value,
                "df": df,
                "den_df": float(den_df),
                "statistic": statistic,
                "p_value": special.fdtrc(df, den_df, statistic),
            }
        )
    check_has_terms(records, [first])
    bound = " For Roy, F is an upper bound, so the p-value is a lower bound." * (name == "Roy")
    method = (
        f"Covariance: {estimates.covariance_label}. Reference distribution: the F approximation "
        f"of the {name} statistic, which is shown as value.{bound}"
    )
    notes = [type_note(kind), method, *estimates.warnings, *left_out_notes(estimates.means)]
    table = Table(pd.DataFrame(records), f"MANOVA, type {kind} {name} tests", notes)
    return with_untested_terms(table, [[first]], kind)


def _approximate(name: str, roots: Floats, q: int, v: int) -> tuple[float, float, int, float]:
    """The statistic, its F, and the two df of F: q hypothesis df, v residual df, p responses."""
    p = len(roots)
    s, widest = min(p, q), max(p, q)
    if name == "Wilks":
        value = np.exp(-np.log1p(roots).sum())
        t = np.sqrt((p**2 * q**2 - 4) / (p**2 + q**2 - 5)) if p**2 + q**2 > 5 else 1.0
        ratio = np.expm1(np.log1p(roots).sum() / t)
        df, den_df = p * q, (v - (p - q + 1) / 2) * t - (p * q - 2) / 2
    elif name == "Pillai":
        value = np.sum(roots / (1 + roots))
        ratio, df, den_df = value / np.sum(1 / (1 + roots[-s:])), p * q, s * (v - p + s)
    elif name == "Hotelling-Lawley":
        value = roots.sum()
        ratio, df, den_df = value / s, p * q, s * (v - p - 1) + 2
    else:
        value = ratio = roots.max()
        df, den_df = widest, v - widest + q
    return float(value), float(ratio * den_df / df), df, den_df
