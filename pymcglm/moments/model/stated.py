"""Stage 1: the model as the user stated it, before any data are read."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from pymcglm._errors import InputError, check_choice
from pymcglm.design.evaluate import Evaluator, OldRules, UserFunctions
from pymcglm.design.functions import State
from pymcglm.design.links import LINKS
from pymcglm.moments.model.covariance_links import COVARIANCE_LINKS
from pymcglm.moments.model.variances import VARIANCES
from pymcglm.structures.base import Description, Structure, description

Power = float | tuple[float, float] | str | None


@description
class Response(Description):
    """One response's model. Whatever is left as None comes from the call of `mcglm`.

    Parameters
    ----------
    formula : str
        An R formula, such as ``"seeds ~ water * pot"``.
    link : str, default "identity"
        identity, log, logit, probit, cauchit, cloglog, loglog, sqrt, inverse or 1/mu^2.
    variance : str, default "constant"
        constant, tweedie, poisson_tweedie, geom_tweedie, binomialP or binomialPQ. For a boolean
        or yes/no response, the defaults are logit and binomialP.
    power : float or "estimate", default 1
        The power of the variance function; binomialPQ also takes a pair.
    covariance : str, default "identity"
        The covariance link: identity, inverse or expm.
    structure : sum of structure terms, default Identity()
        The matrix predictor, such as ``Identity() + RandomEffects("block")``.
    offset, trials : str or array of shape (n,)
        A column, an expression in the columns, or the values. With `trials`, the response is
        a proportion.
    contrasts : str or dict
        A contrast for every factor, or for some: ``{"water": "contr.sum"}``.

    Examples
    --------
    >>> Response("seeds ~ water", link="log", variance="tweedie", power="estimate")
    Response('seeds ~ water', link='log', variance='tweedie', power='estimate')
    """

    formula: str
    link: str | None = None
    variance: str | None = None
    power: Power = None
    covariance: str | None = None
    structure: Structure | None = None
    offset: Any = None
    trials: Any = None
    contrasts: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.formula, str):
            raise InputError(f"A formula must be text, such as 'y ~ x', not {self.formula!r}.")
        for what, name, known in [
            ("link", self.link, list(LINKS)),
            ("variance", self.variance, list(VARIANCES)),
            ("covariance link", self.covariance, list(COVARIANCE_LINKS)),
        ]:
            if name is not None:
                check_choice(what, name, known)
        if not isinstance(self.structure, Structure | None):
            raise InputError(
                "structure must be a sum of terms, such as Identity() + RandomEffects('block'), "
                f"not {type(self.structure).__name__}. Wrap your own matrices in Known()."
            )
        if isinstance(self.power, str):
            check_choice("power", self.power, ["estimate"])
        elif self.power is not None and not all(map(_is_number, np.ravel(self.power))):
            raise InputError(f"power must be a number or 'estimate', not {self.power!r}.")


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and bool(np.isfinite(float(value)))


def with_defaults(
    responses: str | Response | Sequence[str | Response], defaults: Response
) -> list[Response]:
    """Fill in each response from the keywords of the call."""
    listed = list(responses) if isinstance(responses, list | tuple) else [responses]
    if not listed:
        raise InputError("There is no formula. Give at least one, such as 'y ~ x'.")
    own = [each if isinstance(each, Response) else Response(each) for each in listed]  # type: ignore[arg-type]
    filled = [_inherit(response, defaults) for response in own]
    for name in ("power", "trials"):
        # If no response takes it, hand it to the first, which will say why it cannot.
        unused = all(getattr(response, name) is None for response in filled)
        if unused and getattr(defaults, name) is not None:
            filled[0] = replace(filled[0], **{name: getattr(defaults, name)})
    return filled


def _inherit(response: Response, defaults: Response) -> Response:
    missing = [field.name for field in fields(response) if getattr(response, field.name) is None]
    variance = VARIANCES[response.variance or defaults.variance or "constant"]
    takes = {"power": bool(variance.bases), "trials": variance.binomial}
    return replace(
        response, **{name: getattr(defaults, name) for name in missing if takes.get(name, True)}
    )


@dataclass(frozen=True)
class StatedModel:
    """All that defines the estimates."""

    responses: Sequence[Response]
    frame: Any  # a pandas or Dask data frame
    weights: Any
    functions: UserFunctions | None
    correct: bool
    convention: str
    weight_unit: float | None = None  # weights are divided by it; by default, by their mean
    old_rules: OldRules | None = None
    fixed: dict[str, float] | None = None  # values of taus, powers and rhos, by name or code

    def evaluator(self, frame: Any, states: dict[str, State] | None = None) -> Evaluator:
        return Evaluator(frame, self.functions, states, self.old_rules)
