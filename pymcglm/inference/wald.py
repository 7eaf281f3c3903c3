"""The one Wald routine. Every table only builds contrasts for it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymcglm._arrays import Floats
from pymcglm._errors import InputError, check_level, unknown, warn
from pymcglm.display.table import Table
from pymcglm.inference.estimates import Contrast, Estimates, left_out_notes, stack
from pymcglm.inference.hypotheses import read_hypothesis

# Working standard errors are near 1, so a variance this small is a rounded zero.
_SINGULAR = 1e-11
_MOST_ROUNDING = 1e-3
_MOST_SIZE = 0.065  # how often a 5% test may reject before its table says so
_SMALL_DESIGN = "Small design:"
_USES_F = {"chisq": False, "chi2": False, "z": False, "f": True, "t": True}


class TestResult(Table):
    """The test of one hypothesis; also a table of one row."""

    __test__ = False  # not for pytest to collect

    @property
    def statistic(self) -> float:
        """The chi-square or F statistic."""
        return float(self.frame["statistic"].iloc[0])

    @property
    def df(self) -> int:
        """The number of independent restrictions."""
        return int(self.frame["df"].iloc[0])

    @property
    def den_df(self) -> float:
        """The denominator degrees of freedom of F; infinite for chi-square."""
        return float(self.frame["den_df"].iloc[0]) if "den_df" in self.frame else np.inf

    @property
    def pvalue(self) -> float:
        """The p-value."""
        return float(self.frame["p_value"].iloc[0])


def uses_f(estimates: Estimates, test: str | None) -> bool:
    if test is None:
        return estimates.reference.by_default
    if str(test).lower() not in _USES_F:
        raise InputError(unknown("test", test, ["chisq", "F"]))
    return _USES_F[test.lower()]


def wald(estimates: Estimates, contrast: Contrast, use_f: bool, label: str) -> dict[str, Any]:
    """Test a contrast of full rank: df, statistic, p_value and, for F, den_df."""
    df = len(contrast.values)
    if df > 1 and contrast.rounding() > _MOST_ROUNDING:
        warn(
            f"The test of '{label}' is NaN: its estimates are so nearly collinear that rounding "
            "would decide it. Subtract a typical value from each covariate with a large origin."
        )
        return untested(df, use_f)
    contrast = contrast.orthonormal()
    statistic = float(contrast.values @ _solve(estimates, contrast.rows, contrast.values, label))
    return referred(estimates, statistic, df, contrast.rows, use_f, label)


def referred(
    estimates: Estimates, statistic: float, df: int, rows: Floats, use_f: bool, label: str
) -> dict[str, Any]:
    """The test, from the chi-square statistic of these rows."""
    if not use_f:
        p_value = float(special.chdtrc(df, max(statistic, 0)))
        return {"df": df, "statistic": statistic, "p_value": p_value}
    den_df, scale = estimates.reference.of(rows)
    if not den_df > 0:
        raise InputError(
            f"There are too few clusters for an F test of '{label}', which has {df} df. Test "
            "fewer coefficients at once."
        )
    statistic *= scale / df
    p_value = _f_tail(df, den_df, max(statistic, 0))
    return {"df": df, "den_df": den_df, "statistic": statistic, "p_value": p_value}


def _f_tail(df: int, den_df: float, statistic: float) -> float:
    if np.isinf(den_df):
        return float(special.chdtrc(df, df * statistic))
    return float(special.fdtrc(df, den_df, statistic))


def untested(df: int, use_f: bool) -> dict[str, Any]:
    """What `wald` gives, for a contrast that has no test."""
    return {
        "df": df,
        **({"den_df": np.nan} if use_f else {}),
        "statistic": np.nan,
        "p_value": np.nan,
    }


def ignoring(estimates: Estimates, tested: Contrast, others: Contrast, label: str) -> Contrast:
    """What `tested` would be in the model where `others` are zero."""
    count = len(others.values)
    if not count:
        return tested
    both = stack([others, tested]).orthonormal()
    shared = estimates.variance(both.rows)[:count, count:]
    slopes = _solve(estimates, both.rows[:count], shared, label).T
    return Contrast(
        both.rows[count:] - slopes @ both.rows[:count],
        both.values[count:] - slopes @ both.values[:count],
    )


def _solve(estimates: Estimates, rows: Floats, right: Floats, label: str) -> Floats:
    variance = estimates.variance(rows)
    sizes = np.linalg.eigvalsh(variance) if np.isfinite(variance).all() else np.zeros(1)
    check_variance(estimates, sizes * (not estimates.vanishes(rows).any()), label)
    return np.linalg.solve(variance, right)


def check_variance(estimates: Estimates, sizes: Floats, label: str) -> None:
    """`sizes` are the eigenvalues of a contrast's variance."""
    if np.abs(sizes).min() <= _SINGULAR * max(np.abs(sizes).max(), 1e-3):
        raise InputError(
            f"Cannot test '{label}': the covariance of those estimates is singular "
            f"({estimates.covariance_label}). Test fewer parameters at once; a robust covariance "
            "needs more clusters than parameters tested, and a fit must have converged."
        )
    if sizes.min() < 0:
        warn(
            f"The test of '{label}' is not valid: R's convention gives those estimates a "
            "covariance "
            "that is not positive definite. Fit with convention='exact'."
        )


def method_notes(estimates: Estimates, use_f: bool, names: str = "chi-square F") -> list[str]:
    large, small = names.split()
    distribution = f"{small}, with {estimates.reference.label}" if use_f else large
    method = f"Covariance: {estimates.covariance_label}. Reference distribution: {distribution}."
    return [method, *estimates.warnings, *left_out_notes(estimates.means)]


def small_design_note(
    estimates: Estimates, tests: Sequence[Floats], use_f: bool, singly: bool = False
) -> list[str]:
    """One line, if a 5% chi-square test of one of these contrasts would reject too often.

    `singly` says that each of their rows is tested by itself.
    """
    caution = estimates.caution
    if caution is None or (use_f and not caution.despite_f):
        return []
    fewest = np.inf
    for rows in tests:
        covered = ~rows[:, caution.covers :].any(axis=1)
        if covered.any():
            count, df = 1 if singly else len(rows), float(caution.df(rows[covered]).min())
            if _f_tail(count, df, float(special.chdtri(count, 0.05)) / count) > _MOST_SIZE:
                fewest = min(fewest, df)
    if np.isinf(fewest):
        return []
    return [
        f"{_SMALL_DESIGN} with about {max(fewest, 1):.0f} df for error, this method overstates "
        f"the evidence. {caution.advice}"
    ]


def says_small_design(note: str) -> bool:
    return note.startswith(_SMALL_DESIGN)


def test_table(
    estimates: Estimates,
    rows: Sequence[tuple[dict[str, Any], Contrast]],
    use_f: bool,
    title: str,
    notes: Sequence[str] = (),
) -> Table:
    """Test each contrast. A row's labels include its `term`."""
    records = [labels | wald(estimates, each, use_f, labels["term"]) for labels, each in rows]
    small = small_design_note(estimates, [each.rows for _, each in rows], use_f)
    return Table(pd.DataFrame(records), title, [*notes, *method_notes(estimates, use_f), *small])


def single_df(estimates: Estimates, rows: Floats, use_f: bool) -> Floats:
    """The t distribution's df for each row by itself; infinite for the normal."""
    if not use_f:
        return np.full(len(rows), np.inf)
    if estimates.reference.of_each is not None:
        return estimates.reference.of_each(rows)
    which = pd.factorize(np.array([row.tobytes() for row in rows], object))[0]
    distinct = rows[np.unique(which, return_index=True)[1]]
    dfs = [estimates.reference.of(row[None])[0] if row.any() else np.inf for row in distinct]
    return np.where(estimates.vanishes(distinct), np.nan, dfs)[which]


def critical_value(level: float, dfs: Floats, comparisons: int = 1) -> Floats:
    check_level(level)
    tail = (1 - level) / (2 * comparisons)
    finite = np.isfinite(dfs)
    values = np.full(len(dfs), -special.ndtri(tail))
    values[finite] = -special.stdtrit(dfs[finite], tail)
    return values


def two_sided(ratios: Floats, dfs: Floats) -> Floats:
    below = -np.abs(ratios)
    return 2 * np.where(np.isinf(dfs), special.ndtr(below), special.stdtr(dfs, below))


def hypothesis_test(
    estimates: Estimates, hypothesis: Any, rhs: Any, test: str | None
) -> TestResult:
    units = estimates.units()
    read = read_hypothesis(hypothesis, rhs, estimates.parameters, units)
    rows = [({"term": read.text}, estimates.contrast(read.matrix, read.null))]
    table = test_table(estimates, rows, uses_f(estimates, test), "Wald test")
    return TestResult(table.frame, table.title, table.notes)
