"""Censoring: what the user states, and the scheme that it becomes on the data."""

import json
import re
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from pymcglm._arrays import Bools, Floats, Ints
from pymcglm._errors import InputError, listing
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.supplied import row_values
from pymcglm.design.syntax import Call, Constant, Node, deparse
from pymcglm.design.values import Factor, as_numbers, take
from pymcglm.likelihood.families.base import Family
from pymcglm.likelihood.families.extreme_value import group_moments, limited_moments, moment_table
from pymcglm.structures.base import Description, description
from pymcglm.structures.groups import Group, group_codes, group_nodes

# Only to order the spellings that a message offers.
_FAILED = re.compile(r"dea[dt]|die|dece|fail|event|obs|y|t|1", re.IGNORECASE)


@dataclass(frozen=True)
class Scheme:
    """Complete data, and the base of the censored schemes. A unit is one row, or one group."""

    values: Floats
    observed: Bools
    origin: float = field(default=0.0, kw_only=True)  # the working parameters measure mu from here

    label = "none"
    mirrors = True  # for maxima, the censored values lie below what was recorded
    why_no_expansion: ClassVar[str | None] = None

    @property
    def centred(self) -> Floats:
        return self.values - self.origin if self.origin else self.values

    def units(self) -> Ints:
        """One row of each unit."""
        return np.arange(len(self.values))

    def moments(
        self, family: Family, units: Ints, mean: Floats, scale: Floats
    ) -> tuple[Floats, Any]:
        """m[k, n] and its derivatives in the standardised limit w, (1 or 3, 5, 5, units); and w.

        `mean` is measured from the origin.
        """
        return family._moments()[None, :, :, None], 0.0

    def recorded(self, values: Floats, sign: float) -> "Scheme":
        """What this design would record of complete values."""
        return replace(self, values=values)


@dataclass(frozen=True)
class _Limited(Scheme):
    limits: Floats

    label = "type I"

    def moments(
        self, family: Family, units: Ints, mean: Floats, scale: Floats
    ) -> tuple[Floats, Any]:
        w = np.clip(family._sign * (self.limits[units] - self.origin - mean) / scale, -100, 100)
        return moment_table(limited_moments(w)), w

    def recorded(self, values: Floats, sign: float) -> Scheme:
        observed = sign * values <= sign * self.limits
        return replace(self, values=np.where(observed, values, self.limits), observed=observed)


@dataclass(frozen=True)
class Grouped(Scheme):
    groups: Ints

    label = "type II"

    def units(self) -> Ints:
        return np.unique(self.groups, return_index=True)[1]

    def counts(self) -> tuple[Ints, Ints]:
        sizes = np.bincount(self.groups)
        return sizes, np.bincount(self.groups[self.observed], minlength=len(sizes))

    def moments(
        self, family: Family, units: Ints, mean: Floats, scale: Floats
    ) -> tuple[Floats, Any]:
        designs = np.column_stack(self.counts())[self.groups[units]]
        distinct, which = np.unique(designs, axis=0, return_inverse=True)
        g = np.column_stack([group_moments(int(n), int(r)) for n, r in distinct])
        return moment_table(g[None, :, which.ravel()]), 0.0

    def recorded(self, values: Floats, sign: float) -> Scheme:
        sizes, failures = self.counts()
        order = np.lexsort((sign * values, self.groups))
        last = values[order[np.cumsum(sizes) - sizes + failures - 1]][self.groups]
        observed = sign * values <= sign * last
        return replace(self, values=np.where(observed, values, last), observed=observed)


@dataclass(frozen=True)
class _Unknown(Scheme):
    label = "right censoring with unknown limits"
    mirrors = False
    why_no_expansion = "the limits of the units that failed are unknown, so no moment can be found"

    def recorded(self, values: Floats, sign: float) -> Scheme:
        raise InputError(
            "With RightCensored the limits are unknown, so the data cannot be simulated. If every "
            "unit's limit is known, fit with TypeI."
        )


class Censoring(Description):
    """`event` is 1 or True where the value was observed, and 0 or False where it was censored."""

    event: str

    def _needs(self, evaluator: Evaluator) -> list[Node]:
        return [evaluator.node(self.event)]

    def _observed(self, evaluator: Evaluator, rows: Ints) -> Bools:
        node = evaluator.node(self.event)
        value = evaluator.finite(node, rows)
        if isinstance(value, Factor):
            likeliest = sorted(value.levels, key=lambda level: not _FAILED.match(level))
            choices = " or ".join(_event_is(node, level) for level in likeliest[:2])
            raise InputError(
                f"The event '{self.event}' holds {listing(value.levels)}. Say which is a failure, "
                f"as in {choices}."
            )
        events = as_numbers(value)
        advice = "Use 1 for a failure and 0 for a censored value"
        if np.isin(events, (1, 2)).all():
            advice = f"If 2 is a failure and 1 is censored, as in R, write {_event_is(node, 2)}"
        elif events.any():
            advice += f", or name the code of a failure, as in {_event_is(node, 1)}"
        neither = rows[(events != 0) & (events != 1)]
        evaluator.refuse(node, neither, "is neither 0 nor 1", f"{advice}.")
        if not events.any():
            raise InputError(
                f"There are no failures at all: '{self.event}' is 0 in every row, so nothing can "
                f"be estimated. {advice}."
            )
        return np.asarray(events == 1)

    def _bind(
        self, node: Node, values: Floats, sign: float, evaluator: Evaluator, rows: Ints
    ) -> Scheme:
        return _Unknown(values, self._observed(evaluator, rows))


@description
class RightCensored(Censoring):
    """Right censoring whose limits are unknown. The fit uses the observed information.

    Parameters
    ----------
    event : str
        1 or True where the unit failed, and 0 or False where it was censored.
    """

    event: str


@description
class TypeI(Censoring):
    """Each unit, failed or not, had a known limit.

    Parameters
    ----------
    event : str
        1 or True where the unit failed, and 0 or False where it reached its limit.
    limit : str or float
        On the scale of the response: ``"log(limit)"`` if the response is ``log(time)``.
    """

    event: str
    limit: Any

    def _needs(self, evaluator: Evaluator) -> list[Node]:
        return [*super()._needs(evaluator), row_values(self.limit, "limit", evaluator)]

    def _bind(
        self, node: Node, values: Floats, sign: float, evaluator: Evaluator, rows: Ints
    ) -> Scheme:
        observed, limit = self._observed(evaluator, rows), self._needs(evaluator)[1]
        value = take(evaluator.value(limit), rows)  # Inf is a limit too
        if isinstance(value, Factor):
            raise InputError(f"The limit '{deparse(limit)}' must hold numbers.")
        limits = as_numbers(value)
        at_limit = _equal(values, limits, values)
        advice = f"Check that the limit '{deparse(limit)}' is on the scale of the response."
        beyond = observed & (sign * values > sign * limits) & ~at_limit
        evaluator.refuse(node, rows[beyond], "has a failure beyond its limit", advice)
        advice += " If units left early, use RightCensored."
        evaluator.refuse(
            node, rows[~observed & ~at_limit], "is censored, but not at its limit,", advice
        )
        return _Limited(values, observed, limits)


@description
class TypeII(Censoring):
    """Each group was observed up to a set number of failures. Groups may differ in both counts.

    Parameters
    ----------
    event : str
        1 or True where the unit failed, and 0 or False where it was still running.
    group : str or list of str, optional
        The groups, each of which has one location and one dispersion. By default, one group.
    """

    event: str
    group: Group = None

    def _needs(self, evaluator: Evaluator) -> list[Node]:
        return [*super()._needs(evaluator), *group_nodes(self.group, evaluator)]

    def _bind(
        self, node: Node, values: Floats, sign: float, evaluator: Evaluator, rows: Ints
    ) -> Scheme:
        observed, groups = self._observed(evaluator, rows), group_codes(self.group, evaluator, rows)
        last = np.full(groups.max() + 1, -np.inf)
        np.maximum.at(last, groups[observed], sign * values[observed])
        advice = (
            "Type II censoring stops each group at a failure; otherwise use TypeI or RightCensored."
        )
        evaluator.refuse(
            node, rows[np.isinf(last[groups])], "is in a group with no failures", advice
        )
        elsewhere = ~observed & ~_equal(sign * values, last[groups], values)
        evaluator.refuse(
            node, rows[elsewhere], "is censored, but not at its group's last failure,", advice
        )
        return Grouped(values, observed, groups)


def _event_is(node: Node, code: str | float) -> str:
    test = deparse(Call("==", (node, Constant(code, repr(code)))))
    return f"event={json.dumps(test, ensure_ascii=False)}"


def _equal(first: Floats, second: Floats, values: Floats) -> Bools:
    return np.isclose(first, second, rtol=1e-15, atol=1e-7 * np.ptp(values))
