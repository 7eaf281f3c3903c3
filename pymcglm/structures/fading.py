"""Structures whose correlation fades with time or distance."""

import numbers
from collections.abc import Iterator, Sequence

import numpy as np
import scipy  # which loads `spatial` only when it is used

from pymcglm._arrays import Floats, Ints
from pymcglm._errors import InputError
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.syntax import Node
from pymcglm.structures.base import Structure, description
from pymcglm.structures.correlations import Autoregressive, MaternCorrelation
from pymcglm.structures.groups import Group, group_codes, group_nodes
from pymcglm.structures.kernels import from_group_origins, kernel_components
from pymcglm.structures.matrices import Component
from pymcglm.structures.times import (
    DIGITS,
    OverTime,
    coordinate,
    doubts_of_axes,
    gaps_within,
    no_pairs,
    read_axes,
    timeline,
)

_SHORTEST_STEP = 0.02  # below this, phi^distance needs a phi too near to zero to compute with
_SMOOTHEST = 20


@description
class AR1(OverTime):
    """A variance ``tau(ar1)``, and a correlation ``phi(ar1)`` to the power of the time apart.

    It has its own variance, so it can stand alone; with `Identity` it gains a measurement error.
    Times may have gaps and be unequal. phi can be negative only if all the distances are whole.

    Parameters
    ----------
    group : str or None
        The grouping column; None for a single series.
    time : str
        Numbers, dates (in days), or a categorical whose levels are one step apart.

    Examples
    --------
    >>> from pymcglm import datasets, mcglm
    >>> firms = datasets.load("grunfeld")
    >>> fit = mcglm("log(invest) ~ log(value)", firms, structure=AR1("firm", "year"))
    >>> fit.params.index[-2:].tolist()
    ['tau(ar1)', 'phi(ar1)']
    """

    group: Group
    time: str

    def _components(self, evaluator: Evaluator, rows: Ints) -> list[Component]:
        groups, times = timeline(self.group, self.time, evaluator, rows)
        places = from_group_origins(groups, times[None])
        correlation = autoregressive(groups, places[0], self)
        shapes = [("ar1 correlation", "ar1", "phi")]
        return kernel_components(
            groups, places, correlation, [("ar1", "ar1")], shapes, None, DIGITS
        )


def autoregressive(groups: Ints, times: Floats, owner: Structure) -> Autoregressive:
    """Each group's times start from zero."""
    gaps = gaps_within(groups, times)
    gaps = gaps[~np.isnan(gaps)]
    if not len(gaps):
        raise no_pairs(owner)
    if (near := float(np.quantile(gaps, 0.5, method="lower"))) < _SHORTEST_STEP:
        raise InputError(
            f"In {owner!r} the times are about {near:.2g} apart, so phi, the correlation at a "
            "distance of 1, is too small to compute. Use a finer unit, as in time='I(1440 * day)', "
            "or Matern(time, group), which is the same model with a range in place of phi."
        )
    signed = not (gaps % 1).any() and bool((gaps % 2).any())
    return Autoregressive(
        signed, signed and bool(np.mean(gaps % 2) > 0.2), near, float(times.max())
    )


@description
class Matern(Structure):
    """A variance ``tau(matern)``, and a correlation that fades over a ``range(matern)``.

    Add `Identity` for a nugget, which two rows at one site need.

    Parameters
    ----------
    coordinates : str or list of str
        One or more axes, in one unit. Distances are Euclidean, so project degrees first.
    group : str, optional
        Rows of different groups are independent. By default there is one field.
    smoothness : float
        0.5 gives ``exp(-distance / range)``. 1.5 and 2.5 are smoother fields.

    Examples
    --------
    >>> Matern(["east", "north"], smoothness=1.5)
    Matern(['east', 'north'], smoothness=1.5)
    """

    coordinates: str | Sequence[str]
    group: Group = None
    smoothness: float = 0.5

    def __post_init__(self) -> None:
        nu = self.smoothness
        if isinstance(nu, bool) or not isinstance(nu, numbers.Real) or not 0 < nu <= _SMOOTHEST:
            raise InputError(
                f"smoothness must be a number above 0 and at most {_SMOOTHEST}, not {nu!r}."
            )

    def _doubts(self, evaluator: Evaluator) -> Iterator[str]:
        return doubts_of_axes(read_axes(self.coordinates, evaluator))

    def _needs(self, evaluator: Evaluator) -> list[Node]:
        return [*group_nodes(self.group, evaluator), *read_axes(self.coordinates, evaluator)]

    def _components(self, evaluator: Evaluator, rows: Ints) -> list[Component]:
        groups, axes = (
            group_codes(self.group, evaluator, rows),
            read_axes(self.coordinates, evaluator),
        )
        places = from_group_origins(
            groups, np.array([coordinate(a, evaluator, rows) for a in axes])
        )
        far = float(np.linalg.norm(places.max(axis=1)))
        if not far:
            raise no_pairs(self)
        # An axis on which the groups lie far apart keeps each site's neighbours within its group.
        sites = np.unique(np.column_stack([3 * far * groups, *places]), axis=0)
        nearest = np.asarray(scipy.spatial.KDTree(sites).query(sites, [2])[0])
        near = float(np.median(nearest[nearest <= 2 * far]))
        correlation = MaternCorrelation(float(self.smoothness), near, far)
        shapes = [("matern range", "matern", "range")]
        return kernel_components(groups, places, correlation, [("matern", "matern")], shapes)
