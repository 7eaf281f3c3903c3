"""Stage 1: the model as the user stated it, before any data are read."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from pymcglm._errors import InputError, check_choice
from pymcglm.design.evaluate import Evaluator, OldRules, UserFunctions
from pymcglm.design.formula import split_formula
from pymcglm.design.functions import PROPORTION, State
from pymcglm.design.links import LINKS
from pymcglm.design.syntax import Call, deparse
from pymcglm.moments.model.covariance_links import COVARIANCE_LINKS
from pymcglm.moments.model.families import read_family
from pymcglm.moments.model.variances import VARIANCES
from pymcglm.structures.base import Description, Structure, description
from pymcglm.structures.formula_terms import lift_structure

Power = float | tuple[float, float] | str | None


@description
class Response(Description):
    """One response's model. Whatever is left as None comes from the call of `mcglm`.

    Parameters
    ----------
    formula : str
        An R formula, such as ``"seeds ~ water * pot"``. It may hold lme4's ``(x | id)``, and
        mmrm's ``us(visit | id)``, or ar1, ar1h, cs, csh, toep or toeph in place of us.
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
    family : str
        R's name for a variance and its usual link: gaussian, binomial, poisson, Gamma,
        inverse.gaussian, quasibinomial or quasipoisson; or ``"Gamma(link = log)"``. The dispersion
        is estimated. If it is binomial, ``cbind(successes, failures)`` is one response, as in glm.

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
    family: Any = None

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
    filled = [_inherit(_with_family(response), _with_family(defaults)) for response in own]
    for name in ("power", "trials"):
        # If no response takes it, hand it to the first, which will say why it cannot.
        unused = all(getattr(response, name) is None for response in filled)
        if unused and getattr(defaults, name) is not None:
            filled[0] = replace(filled[0], **{name: getattr(defaults, name)})
    return [_with_formula_read(response) for response in filled]


def _with_family(response: Response) -> Response:
    """Spell a family out as its link, variance and power."""
    if response.family is None:
        return response
    family, link = read_family(response.family)
    if response.variance is not None or response.power is not None:
        raise InputError(
            f"family={family.name!r} settles the variance and its power. Leave it out, and give "
            f"link='{link or family.link}' and variance='{response.variance or family.variance}'."
        )
    if link and response.link not in (None, link):
        raise InputError(f"The family has the link '{link}', but link='{response.link}'. Give one.")
    link = link or response.link or family.link
    return replace(
        response, link=link, variance=family.variance, power=family.power, family=family.name
    )


def _inherit(response: Response, defaults: Response) -> Response:
    missing = [field.name for field in fields(response) if getattr(response, field.name) is None]
    variance = VARIANCES[response.variance or defaults.variance or "constant"]
    # A family comes whole: to a response with no variance of its own, and with no other's power.
    apart = defaults.family is not None and response.variance is not None
    takes = {
        "power": bool(variance.bases) and response.family is None and not apart,
        "trials": variance.binomial,
        "link": not apart,
        "family": not apart and response.power is None,
    }
    return replace(
        response, **{name: getattr(defaults, name) for name in missing if takes.get(name, True)}
    )


def _with_formula_read(response: Response) -> Response:
    """Move to the keywords what the formula says of the structure and of the trials."""
    formula, structure = lift_structure(response.formula, response.structure)
    response = replace(response, formula=formula, structure=structure)
    if "binomial" not in (response.family or "") or response.trials is not None:
        return response
    counts, right = split_formula(formula)
    if len(counts) != 2:
        return response
    share, trials = Call(PROPORTION, tuple(counts)), " + ".join(f"({deparse(n)})" for n in counts)
    return replace(response, formula=f"{deparse(share)} ~ {deparse(right)}", trials=trials)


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
    missing: str = "drop"  # or "available"
    from_r: dict[str, Any] | None = None  # R's own numbers, if this is the refit of R's fit

    def evaluator(self, frame: Any, states: dict[str, State] | None = None) -> Evaluator:
        return Evaluator(frame, self.functions, states, self.old_rules)
