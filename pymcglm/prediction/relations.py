"""A response's fitted Omega on new rows: their variances, and how they relate to other rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymcglm._arrays import Floats, Ints
from pymcglm._errors import InputError
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.syntax import Node
from pymcglm.moments.model.response import BoundResponse
from pymcglm.moments.solver.fit import FittedModel
from pymcglm.prediction.joined import Joined, combinations
from pymcglm.prediction.through_effects import Sharing
from pymcglm.structures.base import Structure
from pymcglm.structures.fading import AR1, Matern
from pymcglm.structures.grouped import Heteroscedastic, Identity, RandomEffects
from pymcglm.structures.groups import group_codes
from pymcglm.structures.kernels import Places
from pymcglm.structures.matrices import Component, Diagonal, Sparse
from pymcglm.structures.related import CAR, Known, Twin
from pymcglm.structures.serial import InverseDistance, MovingAverage, RandomWalk, Unstructured
from pymcglm.structures.times import DIGITS, coordinate, meetings, read_axes
from pymcglm.structures.visits import Visits

Between = Callable[[Ints, Ints], Floats]


class Term(NamedTuple):
    """One term of a structure, with its estimates."""

    structure: Structure
    components: list[Component]
    values: Floats


@dataclass(frozen=True)
class Relation:
    """One term's covariance between two rows of a group; NaN if it has no parameter for them."""

    owner: Structure
    groups: Ints
    places: Sequence[np.ndarray]  # rows of a group that are equal in these are alike
    between: Between
    covariance: Floats | None = None  # G, of random effects whose columns are the places


@dataclass(frozen=True)
class Omega:
    """On joined rows. A row's `own` error is the part of its variance that no other shares."""

    shared: Floats
    own: Floats
    relations: list[Relation]

    def between(self, first: Ints, second: Ints) -> Floats:
        """The shared covariances of rows, whose numbers broadcast."""
        total = np.zeros(np.broadcast_shapes(first.shape, second.shape))
        for each in self.relations:
            related = each.groups[first] == each.groups[second]
            with np.errstate(all="ignore"):
                total += np.where(related, each.between(first, second), 0)
            if np.isnan(total).any():
                raise InputError(
                    f"{each.owner!r} gives no covariance between a new row and another of its "
                    "group: no fitted group had that pair of occasions or that lag, or phi is "
                    "negative and the lag is not whole. Predict at other times, or fit another "
                    "structure."
                )
        return total

    def sharing(self, targets: Ints) -> list[Sharing] | None:
        """None unless every relation is one of random effects."""
        found = []
        for each in self.relations:
            if each.covariance is None:
                return None
            columns = np.array(each.places)
            loads = each.covariance @ columns[:, targets]
            found.append(Sharing(each.groups[targets], each.groups, loads, columns))
        return found


def terms_of(fitted: FittedModel, response: int) -> list[Term]:
    model, layout = fitted.batched.model, fitted.batched.layout
    outcome = model.outcomes[response]
    values = layout.reported(fitted.theta)[layout.slots[response].tau]
    *others, last = outcome.structure._summands()
    terms, start = [], 0
    for term in others:
        own = slice(start, start := start + len(term._components(model.evaluator, model.rows)))
        terms.append(Term(term, outcome.components[own], values[own]))
    return [*terms, Term(last, outcome.components[start:], values[start:])]


def _has_own_errors(outcome: BoundResponse, terms: Sequence[Term]) -> bool:
    """Not in a residual covariance; nor where the diagonal is a term of covariances' variance."""
    matrices = [part.matrix for part in outcome.components]
    if outcome.form.covariance.name != "identity":
        return all(map(_is_diagonal, matrices))
    hollow = any(isinstance(each, Sparse) and not each.values.diagonal().any() for each in matrices)
    kinds = [term.structure.kind for term in terms if isinstance(term.structure, Visits)]
    return not hollow and "cs" not in kinds


def _is_diagonal(matrix: object) -> bool:
    sparse = isinstance(matrix, Sparse) and np.array_equal(*matrix.links())
    return sparse or isinstance(matrix, Diagonal)


def _through_link(outcome: BoundResponse, diagonal: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return outcome.form.covariance.omega(diagonal[None, None], [])[0][0, 0]


def own_errors(outcome: BoundResponse, terms: Sequence[Term]) -> Floats:
    """The part of each fitted row's Omega that no other row shares."""
    ones = np.ones(len(outcome.values))
    if not _has_own_errors(outcome, terms):
        return 0 * ones
    pairs = (pair for term in terms for pair in zip(term.components, term.values, strict=True))
    parts = (tau * z.matrix.times(ones) for z, tau in pairs if _is_diagonal(z.matrix))
    return _through_link(outcome, sum(parts, 0 * ones))


def has_variances(outcome: BoundResponse) -> bool:
    """Whether the structure gives a new row a variance."""
    terms = outcome.structure._summands()
    if outcome.form.covariance.name != "identity":
        return all(isinstance(term, Identity | Heteroscedastic) for term in terms)
    return not any(isinstance(term, Known | CAR | RandomWalk) for term in terms)


def needs_of_variance(terms: Sequence[Term], evaluator: Evaluator) -> Iterator[Node]:
    for term, _, _ in terms:
        if isinstance(term, RandomEffects | Heteroscedastic):
            yield from term._effects(evaluator).variables
        elif isinstance(term, Visits) and term.kind not in ("cs", "toep"):
            yield evaluator.node(term.time)


def variances(outcome: BoundResponse, terms: Sequence[Term], rows: Joined) -> tuple[Floats, Floats]:
    """Omega's diagonal, as that of the terms that relate rows, and that of the others."""
    if outcome.form.covariance.name != "identity" and not _has_own_errors(outcome, terms):
        raise InputError(
            f"Under the {outcome.form.covariance.name} covariance link, a new row would change the "
            f"covariance of the fitted rows of '{outcome.name}'. Add the rows to the data with "
            "their responses missing, fit with missing='available', and leave new_data out."
        )
    sums = np.zeros((2, rows.size))
    for term in terms:
        sums[int(isinstance(term.structure, Identity | Heteroscedastic))] += _variance(term, rows)
    return sums[0], _through_link(outcome, sums[1])


def _variance(term: Term, rows: Joined) -> Floats | float:
    structure, _, values = term
    match structure:
        case Identity() | AR1() | Matern() | Visits(kind="toep"):
            return float(values[0])
        case Twin() | Visits(kind="cs"):
            return float(values.sum())
        case Heteroscedastic():
            return values @ rows.columns(structure._effects(rows.old))
        case RandomEffects():
            columns = rows.columns(structure._effects(rows.old))
            total = sum(effect_covariances(term, rows.old))
            return np.sum(columns * (total @ columns), axis=0)
        case Visits():
            return values[rows.occasions(rows.old.node(structure.time), structure)]
        case MovingAverage() | InverseDistance() | Unstructured():
            return 0.0
    raise _only_fitted_rows(structure)


def _only_fitted_rows(structure: Structure) -> InputError:
    return InputError(
        f"{structure!r} says nothing of how a new row relates to the fitted ones. Leave new_data "
        "out, or give only fitted rows, with their responses."
    )


def effect_covariances(term: Term, evaluator: Evaluator) -> list[Floats]:
    """G, for each grouping of a RandomEffects."""
    structure, matrices = term.structure, []
    assert isinstance(structure, RandomEffects)
    for values in np.split(term.values, len(structure._groups(evaluator))):
        size = int(np.sqrt(2 * len(values))) if structure.correlated else len(values)
        upper = np.zeros((size, size))
        upper[np.triu_indices(size, 1)] = values[size:] if structure.correlated else 0
        matrices.append(np.diag(values[:size]) + upper + upper.T)
    return matrices


def omega_on(outcome: BoundResponse, terms: Sequence[Term], rows: Joined) -> Omega:
    shared, diagonal = variances(outcome, terms, rows)
    relations = [relation for term in terms for relation in _relations(term, rows)]
    if _has_own_errors(outcome, terms):
        return Omega(shared, diagonal, relations)
    # A row is then known by its group and time, and shares all with any that has the same.
    timed = [each for each in relations if not isinstance(each.owner, RandomEffects)]
    cells = combinations(part for each in timed for part in (each.groups, *each.places))
    cells = np.where(timed[0].groups < 0, -1, cells)
    same = Relation(outcome.structure, cells, [], lambda first, second: diagonal[second])
    return Omega(shared + diagonal, 0 * diagonal, [*relations, same])


def _relations(term: Term, rows: Joined) -> Iterator[Relation]:
    structure = term.structure
    if isinstance(structure, Identity | Heteroscedastic):
        return
    groupings = [rows.groups(nodes) for nodes in structure._groups(rows.old)]
    if isinstance(structure, RandomEffects):
        columns = rows.columns(structure._effects(rows.old))
        for groups, matrix in zip(groupings, effect_covariances(term, rows.old), strict=True):
            between = products(matrix @ columns, columns)
            yield Relation(structure, groups, list(columns), between, matrix)
    elif isinstance(term.components[0].matrix, Places):
        yield Relation(structure, groupings[0], *_by_kernel(term, term.components[0].matrix, rows))
    else:
        yield Relation(structure, groupings[0], *_by_table(term, rows))


def products(left: Floats, right: Floats) -> Between:
    return lambda first, second: np.einsum("k...,k...->...", left[:, first], right[:, second])


def _by_kernel(term: Term, fitted: Places, rows: Joined) -> tuple[list[np.ndarray], Between]:
    structure, (spreads, shape) = term.structure, np.split(term.values, [fitted.variances])
    assert isinstance(structure, AR1 | Matern | Visits)
    named = structure.coordinates if isinstance(structure, Matern) else structure.time
    axes, occasions = read_axes(named, rows.old), np.zeros(rows.size, np.intp)
    kind = structure.kind if isinstance(structure, Visits) else None
    if kind:
        occasions = rows.occasions(axes[0], structure)
    places = [occasions * 1.0] if kind == "csh" else list(map(rows.coordinate, axes))
    lags = _fitted_lags(structure, rows) if kind == "toeph" else None

    def between(first: Ints, second: Ints) -> Floats:
        apart = np.sqrt(sum((axis[first] - axis[second]) ** 2 for axis in places))
        apart = apart if fitted.digits is None else np.round(apart, fitted.digits)
        values = fitted.correlation.at(apart.ravel(), shape)[0].reshape(apart.shape)
        if lags is not None:
            values = np.where(np.isin(apart, lags), values, np.nan)
        if fitted.variances == 1:
            return spreads[0] * values
        return np.sqrt(spreads[occasions[first]] * spreads[occasions[second]]) * values

    return list(places), between


def _fitted_lags(structure: Structure, rows: Joined) -> Floats:
    """Zero, and then those that have a parameter."""
    assert isinstance(structure, Visits)
    where = rows.old, rows.old_rows
    groups, times = group_codes(structure.group, *where), rows.old.node(structure.time)
    lags = structure._lags(groups, structure._occasions(*where, groups), coordinate(times, *where))
    return np.array([0.0, *lags])


def _by_table(term: Term, rows: Joined) -> tuple[list[np.ndarray], Between]:
    """The terms that are linear in their taus."""
    structure, _, values = term
    match structure:
        case Visits(kind="cs"):
            times = rows.groups([rows.old.node(structure.time)])
            return [times], lambda i, j: values[1] + values[0] * (times[i] == times[j])
        case Visits(kind="us") | Unstructured() if structure.time is not None:
            occasions = rows.occasions(rows.old.node(structure.time), structure)
            table = _pair_table(structure, values, rows)
            return [occasions], lambda i, j: table[occasions[i], occasions[j]]
        case InverseDistance():
            places = np.array(list(map(rows.coordinate, read_axes(structure.time, rows.old))))

            def inverse(first: Ints, second: Ints) -> Floats:
                apart = structure._distances(
                    *(places[:, k] for k in np.broadcast_arrays(first, second))
                )
                return np.where(apart > 0, values[0] / apart, 0)

            return list(places), inverse
        case MovingAverage() | Visits(kind="toep"):
            time = np.round(rows.coordinate(rows.old.node(structure.time)), DIGITS)
            moving = isinstance(structure, MovingAverage)
            lags = np.array([structure.order]) if moving else _fitted_lags(structure, rows)  # type: ignore[union-attr]

            def by_lag(first: Ints, second: Ints) -> Floats:
                apart = np.round(np.abs(time[first] - time[second]), DIGITS)
                which = np.searchsorted(lags, apart).clip(max=len(lags) - 1)
                return np.where(lags[which] == apart, values[which], 0 if moving else np.nan)

            return [time], by_lag
    raise _only_fitted_rows(structure)


def _pair_table(structure: Visits | Unstructured, values: Floats, rows: Joined) -> Floats:
    groups = group_codes(structure.group, rows.old, rows.old_rows)
    occasions = structure._occasions(rows.old, rows.old_rows, groups)
    occasions = occasions.with_levels(occasions.used_levels())
    pairs, size = list(meetings(groups, occasions, structure)), len(occasions.levels)
    table = np.full((size, size), np.nan)
    np.fill_diagonal(table, values[:size] if isinstance(structure, Visits) else 0)
    for (first, second), value in zip(pairs, values[-len(pairs) :], strict=True):
        table[first, second] = table[second, first] = value
    return table
