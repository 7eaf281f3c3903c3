"""The Wald tables of htmcglm and mcglm, by R's own definitions.

Types I and II here are NOT the classical ones; `fit.anova` gives those. See docs/r-users.md.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymcglm._arrays import Floats
from pymcglm._errors import ConvergenceWarning, InputError, suggests_keywords, warn
from pymcglm.api.mcglm_result import McGLMResult
from pymcglm.design.matrix import INTERCEPT, Term
from pymcglm.design.syntax import format_number
from pymcglm.design.values import collation_key
from pymcglm.inference.adjust import adjusted
from pymcglm.inference.anova import positions
from pymcglm.inference.estimates import Contrast, MeanModel, left_out_notes, square_root, stack
from pymcglm.inference.grid import Grid, grids_with
from pymcglm.inference.wald import critical_value, says_small_design, wald
from pymcglm.rcompat.accessors import checked_fit, codes, from_one, positions_of, show
from pymcglm.rcompat.fitting import each_response

Rows = Sequence[tuple[str, Contrast]]
Tables = list[pd.DataFrame]

_HTMCGLM = {"df": "Df", "statistic": "Chi", "p_value": "Pr(>Chi)"}
_MCGLM = {"statistic": "Chi.Square", "df": "Df", "p_value": "p.value"}
_RENAMED_IN_0_9 = {
    "Hotelling.Lawley": "Hotelling-Lawley",
    "Qui.square": "Chi-square",
    "p.value": "p-value",
}
# The terms that each type tests together with a term.
_TESTED: dict[str, Callable[[Term, Term], bool]] = {
    "I": lambda term, other: other.columns.start >= term.columns.start,
    "II": lambda term, other: other is term or (len(term.variables) == 1 and other.contains(term)),
    "III": lambda term, other: other is term,
}


def refuse_aliases(fit: McGLMResult, advice: str) -> None:
    if notes := left_out_notes(fit._estimates.means):
        raise InputError(f"R's mcglm cannot fit a model with aliased columns. {notes[0]} {advice}")


def usable(object: Any) -> McGLMResult:
    """A plain data frame has no place for a note, so a failed fit warns again."""
    refuse_aliases(checked_fit(object), "Use the fit's own anova(), manova() and pairwise().")
    for warning in object._estimates.warnings:
        warn(warning, ConvergenceWarning)
    return object


def _table(fit: McGLMResult, rows: Rows, label: str, columns: dict[str, str]) -> pd.DataFrame:
    tests = [wald(fit._estimates, contrast, False, name) for name, contrast in rows]
    frame = pd.DataFrame(tests, columns=list(columns)).rename(columns=columns)
    frame.insert(0, label, [name for name, _ in rows])
    return frame


def _shown(fit: McGLMResult, title: str, tables: Tables, verbose: bool) -> Tables:
    names = fit._responses() if len(tables) == len(fit._responses()) else ["all"]
    parts = [
        f"Response: {n}\n{t.to_string(index=False)}" for n, t in zip(names, tables, strict=True)
    ]
    show("\n\n".join([title, *parts]), verbose)
    return tables


def _term_rows(fit: McGLMResult, means: Sequence[MeanModel], kind: str) -> Rows:
    terms = means[0].predictor.design.terms
    if any(mean.predictor.names != means[0].predictor.names for mean in means):
        raise InputError(
            "R's MANOVA needs the same predictor for every response. fit.manova() tests each term "
            "over the responses that have it."
        )
    rows = []
    for term in terms:
        tested = [other for other in terms if _TESTED[kind](term, other)]
        chosen = [position for mean in means for position in positions(mean, tested)]
        rows.append((term.label if term.variables else "Intercept", fit._estimates.select(chosen)))
    return rows


def _anova(object: Any, kind: str, verbose: bool) -> Tables:
    fit = usable(object)
    rows = [_term_rows(fit, [mean], kind) for mean in fit._estimates.means]
    tables = [_table(fit, own, "Covariate", _HTMCGLM) for own in rows]
    return _shown(fit, f"ANOVA of htmcglm's type {kind}, Wald tests", tables, verbose)


def _manova(object: Any, kind: str, verbose: bool) -> pd.DataFrame:
    fit = usable(object)
    table = _table(fit, _term_rows(fit, fit._estimates.means, kind), "Covariate", _HTMCGLM)
    return _shown(fit, f"MANOVA of htmcglm's type {kind}, Wald tests", [table], verbose)[0]


@suggests_keywords
def mc_anova_I(object: McGLMResult, verbose: bool = True) -> Tables:
    """Test each term together with all later terms. This is not the classical type I."""
    return _anova(object, "I", verbose)


@suggests_keywords
def mc_anova_II(object: McGLMResult, verbose: bool = True) -> Tables:
    """Test each main effect together with its interactions. This is not the classical type II."""
    return _anova(object, "II", verbose)


@suggests_keywords
def mc_anova_III(object: McGLMResult, verbose: bool = True) -> Tables:
    """Test each term's coefficients as coded: with interactions, the coding changes the test."""
    return _anova(object, "III", verbose)


@suggests_keywords
def mc_manova_I(object: McGLMResult, verbose: bool = True) -> pd.DataFrame:
    """`mc_anova_I` over all the responses at once."""
    return _manova(object, "I", verbose)


@suggests_keywords
def mc_manova_II(object: McGLMResult, verbose: bool = True) -> pd.DataFrame:
    """`mc_anova_II` over all the responses at once."""
    return _manova(object, "II", verbose)


@suggests_keywords
def mc_manova_III(object: McGLMResult, verbose: bool = True) -> pd.DataFrame:
    """`mc_anova_III` over all the responses at once."""
    return _manova(object, "III", verbose)


@suggests_keywords
def anova(object: McGLMResult, verbose: bool = True) -> Tables:
    """Test each term but the intercept, as coded. A row is named after the term's first column."""
    fit, tables = usable(object), []
    for mean in fit._estimates.means:
        rows = [
            (
                mean.predictor.names[term.columns.start],
                fit._estimates.select(positions(mean, [term])),
            )
            for term in mean.predictor.design.terms
            if term.variables
        ]
        tables.append(_table(fit, rows, "Covariate", _MCGLM))
    return _shown(fit, "Wald tests of the regression terms", tables, verbose)


class _ManovaTable(pd.DataFrame):
    """It has the column names of mcglm 0.9.0, and answers to those of 0.8.0 too."""

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, list):
            return super().__getitem__([_RENAMED_IN_0_9.get(each, each) for each in key])
        return super().__getitem__(_RENAMED_IN_0_9.get(key, key) if isinstance(key, str) else key)


def _hotelling(fit: McGLMResult, rows: Rows, residual_df: int) -> pd.DataFrame:
    columns = {"df": "Df", "statistic": "Chi-square", "p_value": "p-value"}
    table = _table(fit, rows, "Effects", columns)
    table.insert(2, "Hotelling-Lawley", table["Chi-square"] / residual_df)
    return _ManovaTable(table)


@suggests_keywords
def mc_manova(object: McGLMResult) -> pd.DataFrame:
    """`mc_manova_III`, with Hotelling-Lawley = Chi-square / (rows - coefficients per response)."""
    fit = usable(object)
    residual_df = fit.nobs - len(fit._estimates.means[0].predictor.names)
    return _hotelling(fit, _term_rows(fit, fit._estimates.means, "III"), residual_df)


@suggests_keywords
def mc_linear_hypothesis(
    object: McGLMResult, hypothesis: str | Sequence[str], verbose: bool = True
) -> pd.DataFrame:
    """Test equalities such as 'beta11 = 0' and 'beta11 = beta21', all at once."""
    frame = usable(object).wald_test(hypothesis, test="chisq").frame
    table = frame[list(_HTMCGLM)].rename(columns=_HTMCGLM)
    table.attrs["notes"] = [note for note in frame.attrs["notes"] if not says_small_design(note)]
    show(f"Hypothesis: {frame['term'][0]}\n{table.to_string(index=False)}", verbose)
    return table


def _tau_rows(fit: McGLMResult, responses: Sequence[int], groups: Any, names: Any) -> Rows:
    """A row for each distinct value of `groups`, which has an entry for each tau."""
    groups, labels = np.ravel(groups), [str(name) for name in np.ravel(names)]
    places = [fit._fitted.batched.layout.slots[r].tau for r in responses]
    for r, place in zip(responses, places, strict=True):
        if place.stop - place.start != len(groups):
            raise InputError(
                f"'{fit._responses()[r]}' has {place.stop - place.start} taus, but the index has "
                f"{len(groups)} entries. Give each tau the number of its group."
            )
    distinct, first = np.unique(groups, return_index=True)
    if len(labels) == len(groups) > len(distinct):
        labels = [labels[position] for position in first]
    if len(labels) != len(distinct):
        raise InputError(f"There are {len(distinct)} groups of taus, but {len(labels)} names.")
    members = [np.flatnonzero(groups == group) for group in distinct]
    return [
        (label, fit._estimates.select([place.start + j for place in places for j in own]))
        for label, own in zip(labels, members, strict=True)
    ]


def _lists(given: Any, count: int, name: str) -> list[Any]:
    """A list for each response, from a list of lists or from one flat list."""
    if isinstance(given, Mapping):
        return each_response(given, count, name)
    if isinstance(given, str) or all(np.ndim(each) == 0 for each in given):
        return [given] * count
    return each_response(list(given), count, name)


def _tau_tables(
    object: Any, groups: Any, names: Any, label: str, columns: dict[str, str]
) -> Tables:
    fit = usable(object)
    count = len(fit._responses())
    given = zip(_lists(groups, count, "The index"), _lists(names, count, "names"), strict=True)
    return [_table(fit, _tau_rows(fit, [r], *own), label, columns) for r, own in enumerate(given)]


@suggests_keywords
def mc_anova_dispersion(
    object: McGLMResult, p_var: Any, names: Any, verbose: bool = True
) -> Tables:
    """Test groups of taus. `p_var` lists, for each response, the group of each tau."""
    tables = _tau_tables(object, p_var, names, "Dispersion", _HTMCGLM)
    return _shown(object, "ANOVA of the dispersion, Wald tests", tables, verbose)


@suggests_keywords
def mc_manova_dispersion(
    object: McGLMResult, p_var: Any, names: Any, verbose: bool = True
) -> pd.DataFrame:
    """Test groups of taus over all the responses at once."""
    fit = usable(object)
    rows = _tau_rows(fit, range(len(fit._responses())), p_var, names)
    table = _table(fit, rows, "Covariate", _HTMCGLM)
    return _shown(fit, "MANOVA of the dispersion, Wald tests", [table], verbose)[0]


@suggests_keywords
def mc_anova_disp(object: McGLMResult, idx_list: Any, names_list: Any) -> Tables:
    """`mc_anova_dispersion`, with mcglm's column names. A first row "(Intercept)" is left out."""
    tables = _tau_tables(object, idx_list, names_list, "Covariate", _MCGLM)
    return [own[int(own["Covariate"][0] == INTERCEPT) :].reset_index(drop=True) for own in tables]


@suggests_keywords
def mc_manova_disp(object: McGLMResult, idx: Any, names: Any) -> pd.DataFrame:
    """`mc_manova_dispersion`, with Hotelling-Lawley = Chi-square / rows."""
    fit = usable(object)
    return _hotelling(fit, _tau_rows(fit, range(len(fit._responses())), idx, names), fit.nobs)


def _covariate_means(fit: McGLMResult, grid: Grid) -> list[str]:
    """R's labels end in the mean of each numeric variable, to 7 digits."""
    values = [fit._estimates.evaluator.value(node) for node in grid.design.predictor.variables]
    means = [own[fit._estimates.rows].mean() for own in values if isinstance(own, np.ndarray)]
    return [format_number(float(f"{mean:.7g}")) for mean in means]


def _differences(fit: McGLMResult, grid: Grid, effect: Sequence[str]) -> Rows:
    columns = grid.factor_columns(effect)
    held = _covariate_means(fit, grid)
    labels = [":".join([*cell, *held]) for cell in grid.cells(columns)]
    matrix = grid.matrix(columns)
    rows = [
        (f"{labels[a]}-{labels[b]}", fit._estimates.of_mean(grid.mean, matrix[[a]] - matrix[[b]]))
        for a, b in itertools.combinations(range(len(labels)), 2)
    ]
    return sorted(rows, key=lambda row: collation_key(row[0]))


def _bonferroni(fit: McGLMResult, rows: Rows) -> pd.DataFrame:
    table = _table(fit, rows, "Contrast", _HTMCGLM)
    table["Pr(>Chi)"] = adjusted(table["Pr(>Chi)"].to_numpy(), "bonferroni")
    return table


def _effect_rows(fit: McGLMResult, effects: Sequence[Any]) -> list[Rows]:
    rows = []
    for response, effect in zip(fit._responses(), effects, strict=True):
        factors = [effect] if isinstance(effect, str) else list(effect)
        grids = grids_with(fit._estimates, factors, None, keep_binary=False)
        own = [grid for grid in grids if grid.mean.response == response]
        if not own:
            raise InputError(f"The formula of '{response}' does not have {' and '.join(factors)}.")
        rows.append(_differences(fit, own[0], factors))
    return rows


@suggests_keywords
def mc_multcomp(object: McGLMResult, effect: Any, data: Any = None, verbose: bool = True) -> Tables:
    """Bonferroni comparisons of least-squares means. `effect` lists factors for each response.

    The fit keeps its data, so `data` is not read.
    """
    fit = usable(object)
    count = len(fit._responses())
    effects = [effect] if count == 1 and np.ndim(effect) == 1 else effect
    rows = _effect_rows(fit, each_response(effects, count, "effect"))
    tables = [_bonferroni(fit, own) for own in rows]
    return _shown(fit, "Multiple comparisons, Bonferroni", tables, verbose)


@suggests_keywords
def mc_mult_multcomp(
    object: McGLMResult, effect: Any, data: Any = None, verbose: bool = True
) -> pd.DataFrame:
    """`mc_multcomp` over all the responses at once. `effect` is one list of factors."""
    fit = usable(object)
    by_pair = zip(*_effect_rows(fit, [effect] * len(fit._responses())), strict=True)
    rows = [(pair[0][0], stack([contrast for _, contrast in pair])) for pair in by_pair]
    title = "Multivariate multiple comparisons, Bonferroni"
    return _shown(fit, title, [_bonferroni(fit, rows)], verbose)[0]


@suggests_keywords
def mc_conditional_test(
    object: McGLMResult, parameters: Sequence[str], test: Any, fixed: Any
) -> pd.DataFrame:
    """Standard errors of some of `parameters` given others. `test` and `fixed` count from 1."""
    fit = usable(object)
    among = positions_of(fit, parameters, "parameters")

    def chosen(given: Any, name: str) -> list[int]:
        if np.asarray(given).dtype.kind == "U":
            return positions_of(fit, given, name)
        return [among[j] for j in from_one(given, len(among), name)]

    tested, held = chosen(test, "test"), chosen(fixed, "fixed")
    if set(tested) & set(held):
        raise InputError("A parameter cannot be in both test and fixed.")
    covariance: Floats = fit._estimates.reported_covariance
    shared = covariance[np.ix_(held, tested)]
    explained = np.sum(shared * np.linalg.solve(covariance[np.ix_(held, held)], shared), axis=0)
    estimates, errors = (
        fit._estimates.values[tested],
        square_root(covariance[tested, tested] - explained),
    )
    table = {"Estimates": estimates, "Std.error": errors, "Z.value": estimates / errors}
    return pd.DataFrame(table, index=[codes(fit)[position] for position in tested])


@suggests_keywords
def mc_compute_rho(object: McGLMResult, level: float = 0.975) -> pd.DataFrame:
    """Each response's CAR autocorrelation, tau2 / tau1; `level` is the upper quantile."""
    fit, records = usable(object), []
    reach = critical_value(2 * level - 1, np.array([np.inf]))[0]
    for name, slot in zip(fit._responses(), fit._fitted.batched.layout.slots, strict=True):
        taus = fit._estimates.select(range(slot.tau.start, slot.tau.stop))
        if len(taus.values) != 2:
            raise InputError(f"'{name}' has {len(taus.values)} taus, but a CAR structure has two.")
        rho = taus.values[1] / taus.values[0]
        gradient = np.array([[-rho, 1]]) / taus.values[0]
        error = fit._estimates.standard_errors(gradient @ taus.rows)[0]
        records.append([rho, error, rho - reach * error, rho + reach * error])
    return pd.DataFrame(records, columns=["rho", "std", "Conf.Min", "Conf.Max"])
