"""Links for a location or a dispersion, with the second derivative that the corrections need."""

import math
import numbers
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymcglm._arrays import Floats
from pymcglm._errors import InputError, unknown
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.links import LINKS, Link
from pymcglm.design.syntax import names_in, parse
from pymcglm.design.values import as_numbers
from pymcglm.likelihood.families.base import Derivatives
from pymcglm.likelihood.model.symbolic import Expression

_POWERS = {"identity": 1.0, "log": 0.0, "sqrt": 0.5, "inverse": -1.0, "1/mu^2": -2.0}
_INVERSES = {
    "logit": "plogis(eta)",
    "probit": "pnorm(eta)",
    "cauchit": "1/2 + atan(eta)/pi",
    "cloglog": "1 - exp(-exp(eta))",
    "loglog": "exp(-exp(-eta))",
}


@dataclass(frozen=True)
class PowerLink:
    """eta = value^power, and log(value) for a power of 0."""

    name: str
    power: float

    def inverse(self, eta: Floats) -> Derivatives:
        if self.power == 1:
            return eta, np.ones_like(eta), np.zeros_like(eta)
        if self.power == 0:
            value = np.exp(eta)
            return value, value, value
        exponent = 1 / self.power
        value = 1 / eta if self.power == -1 else np.where(eta > 0, eta, np.nan) ** exponent
        return value, exponent * value / eta, exponent * (exponent - 1) * value / eta**2

    def log_inverse(self, eta: Floats) -> Derivatives:
        if self.power == 0:
            return eta, np.ones_like(eta), np.zeros_like(eta)
        return np.log(eta) / self.power, 1 / (self.power * eta), -1 / (self.power * eta**2)

    def predictor(self, value: Floats) -> Floats:
        return np.log(value) if self.power == 0 else value**self.power


@dataclass(frozen=True)
class ExpressionLink:
    """A monotone inverse link, written as an R expression in eta."""

    name: str
    expression: Expression

    def inverse(self, eta: Floats) -> Derivatives:
        constants = Evaluator(pd.DataFrame(index=[0]))
        inputs = [as_numbers(constants.value(node)) for node in self.expression.inputs]
        jet = self.expression.jet([eta.ravel()], inputs, eta.size)
        assert jet.hessian is not None
        value, slope, bend = (x.reshape(eta.shape) for x in (jet.value, jet.gradient, jet.hessian))
        return value, slope, bend

    def log_inverse(self, eta: Floats) -> Derivatives:
        value, slope, bend = self.inverse(eta)
        return np.log(value), slope / value, bend / value - (slope / value) ** 2

    def predictor(self, value: Floats) -> Floats:
        """By interpolation, which is enough for a start."""
        reach = np.logspace(-12, 12, 2000)
        eta = np.concatenate([reach, -reach])
        table = self.inverse(eta)[0]
        valid = np.isfinite(table)
        # An even function such as eta^2 has two branches; keep the positive one.
        if np.array_equal(table[: len(reach)], table[len(reach) :], equal_nan=True):
            valid &= eta > 0
        order = np.argsort(table[valid])
        if not valid.any():
            return np.full_like(value, np.nan)
        return np.interp(value, table[valid][order], eta[valid][order], np.nan, np.nan)


SmoothLink = PowerLink | ExpressionLink


def is_finite_number(value: Any) -> bool:
    if isinstance(value, int):  # which may be too large for a float
        return abs(value) <= sys.float_info.max
    return isinstance(value, numbers.Real) and math.isfinite(value)


def read_link(given: str | float, role: str) -> SmoothLink:
    if is_finite_number(given) and not isinstance(given, bool):
        return PowerLink(f"power {given:g}", float(given))
    if isinstance(given, str):
        if given in _POWERS:
            return PowerLink(given, _POWERS[given])
        text = _INVERSES.get(given, given)
        if "eta" in text and "eta" in names_in(node := parse(text)):
            return ExpressionLink(given, Expression(node, ("eta",)))
    raise InputError(
        unknown(role, given, [*_POWERS, *_INVERSES])
        + " A number is a power link, and an expression in eta is your own inverse link."
    )


def as_mean_link(link: SmoothLink) -> Link:
    """The same link, in the form that the moment fit and the shared inference take."""
    if link.name in LINKS:
        return LINKS[link.name]
    return Link(
        link.name,
        link.predictor,
        lambda eta: link.inverse(eta)[0],
        lambda eta: link.inverse(eta)[1],
    )
