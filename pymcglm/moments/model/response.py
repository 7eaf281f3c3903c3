"""One response, bound to the data and checked."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pymcglm._arrays import Bools, Floats, Ints, record
from pymcglm._errors import InputError, listing
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.linear import LinearPredictor
from pymcglm.design.links import LINKS, Link
from pymcglm.design.syntax import Call, Name, Node, deparse
from pymcglm.design.values import Factor, Logical
from pymcglm.moments.model.covariance_links import COVARIANCE_LINKS, CovarianceLink
from pymcglm.moments.model.stated import Response
from pymcglm.moments.model.variances import VARIANCES, Variance
from pymcglm.structures.base import Structure
from pymcglm.structures.matrices import Component


@record
class Form:
    """What the equations need to know about a response, apart from its rows."""

    link: Link
    variance: Variance
    covariance: CovarianceLink
    fixed_power: Floats | None  # None when it is estimated

    @property
    def bounds(self) -> tuple[float, float]:
        """The mean lies strictly between these."""
        return max(self.link.lower, self.variance.lower), min(self.link.upper, self.variance.upper)

    def admits(self, mean: Floats) -> bool:
        lower, upper = self.bounds
        return bool(mean.min() > lower and mean.max() < upper)


@record
class BoundResponse:
    name: str
    form: Form
    values: Floats  # NaN where missing, as the offset may then be
    trials: Floats | None
    mean: LinearPredictor
    structure: Structure
    components: list[Component]
    success: str | None  # the level that counts as 1, if the response is a factor
    needs: Sequence[Node] = ()  # without which a row's value is missing

    @property
    def observed(self) -> Bools:
        return ~np.isnan(self.values)

    @property
    def on_observed(self) -> "BoundResponse":
        """Its mean's model without the missing cells. The basis is orthonormal on these rows."""
        return self._without_gaps or self

    @cached_property
    def _without_gaps(self) -> "BoundResponse | None":
        if (seen := self.observed).all():
            return None  # to keep self would make a cycle, which outlives the fit
        trials = None if self.trials is None else self.trials[seen]
        return replace(self, values=self.values[seen], trials=trials, mean=self.mean.take(seen))


def response_name(node: Node) -> str:
    if isinstance(node, Call) and node.function == "I" and len(node.args) == 1:
        node = node.args[0]
    return node.name if isinstance(node, Name) else deparse(node)


def choose_form(response: Response, node: Node, evaluator: Evaluator) -> Form:
    name = response_name(node)
    binary = isinstance(evaluator.value(node), Factor | Logical)
    variance = VARIANCES[response.variance or ("binomialP" if binary else "constant")]
    link = LINKS[response.link or ("logit" if binary and variance.binomial else "identity")]
    if response.trials is not None and not variance.binomial:
        raise InputError(
            f"The response '{name}' has trials, but its variance is {variance.name}. Use "
            "variance='binomialP', or leave the trials out."
        )
    if response.power is not None and not variance.bases:
        raise InputError(
            f"The response '{name}' has a power, but a constant variance has none. Use "
            "variance='tweedie', or leave the power out."
        )
    power = None
    if not isinstance(response.power, str):
        given = np.ravel(1.0 if response.power is None else response.power).astype(float)
        if len(given) not in (1, len(variance.bases)):
            raise InputError(f"The response '{name}' has {len(given)} powers. Give it one.")
        power = np.resize(given, len(variance.bases))
        if variance.name == "tweedie" and power[0] == 0:
            variance = replace(variance, bases=(), lower=-np.inf)  # mu^0 allows any mean
            power = power[:0]
    return Form(link, variance, COVARIANCE_LINKS[response.covariance or "identity"], power)


def read_response(
    node: Node, form: Form, evaluator: Evaluator, rows: Ints
) -> tuple[Floats, str | None]:
    """The checked values, and the level that counts as a success if they come from a factor."""
    name, value, success = response_name(node), evaluator.finite(node, rows), None
    if isinstance(value, Factor):
        levels = value.used_levels()
        if len(levels) > 2 or not form.variance.binomial:
            raise InputError(
                f"The response '{name}' holds text or a factor ({listing(levels, 5)}). That needs "
                "two levels and a binomial variance; otherwise convert it to numbers."
            )
        values, success = value.with_levels(levels).codes.astype(float), levels[-1]
    else:
        values = evaluator.numbers(node, rows, "a response")
    if form.variance.binomial:
        advice = "A binomial response is a proportion: write 'successes / n ~ x' with trials='n'."
        evaluator.refuse(node, rows[(values < 0) | (values > 1)], "is outside [0, 1]", advice)
    advice = f"A {form.variance.name} response cannot be: correct it, or use variance='constant'."
    evaluator.refuse(node, rows[values < form.variance.lower], "is negative", advice)
    # Another constant can be fitted if its dispersion is fixed, as in a table of equal counts.
    if values.min() == values.max() and not form.admits(values):
        raise constant_response(name, success or f"{values[0]:g}")
    return values, success


def constant_response(name: str, value: str) -> InputError:
    return InputError(
        f"The response '{name}' is constant: it is {value} in every complete row. Leave it out."
    )


def read_trials(node: Node, evaluator: Evaluator, rows: Ints) -> Floats:
    trials = evaluator.numbers(node, rows, "trials")
    evaluator.refuse(node, rows[trials <= 0], "gives trials that are not positive")
    return trials
