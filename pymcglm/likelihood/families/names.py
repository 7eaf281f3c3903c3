"""The families that a name selects."""

from pymcglm._errors import InputError, check_choice
from pymcglm.likelihood.families.base import Family
from pymcglm.likelihood.families.logistic import Logistic1, Logistic2
from pymcglm.likelihood.families.power_exponential import Laplace, Normal
from pymcglm.likelihood.families.student import Cauchy

BY_NAME = {repr(f): f for f in (Normal(), Cauchy(), Logistic1(), Logistic2(), Laplace())}
_POSITIVE = "mcglm(..., link='log', variance='tweedie', power={})"
_SPELLINGS = {
    "gaussian gauss norm": "family='normal'",
    "t student studentt": "family=StudentT(5), with its degrees of freedom",
    "generalizedt": "family=GeneralizedT(2, 5), with its shapes",
    "powerexponential gennorm": "family=PowerExponential(0.2), with its shape",
    "kotz": "family=Kotz(3), with its shape",
    "logistic": "family='logistic2', which is the usual logistic distribution",
    "doubleexponential": "family='laplace'",
    "lognormal loggaussian": "symmetric('log(y) ~ x', data)",
    "loglogistic": "symmetric('log(y) ~ x', data, family='logistic2')",
    "weibull exponential": "gumbel('log(time) ~ x', data), which is the Weibull model",
    "gumbel extreme extremevalue minima": "gumbel('y ~ x', data)",
    "maxima": "gumbel('y ~ x', data, extreme='maxima')",
    "poisson quasipoisson": "mcglm(..., link='log', variance='tweedie')",
    "gamma": _POSITIVE.format(2),
    "inversegaussian": _POSITIVE.format(3),
    "tweedie": _POSITIVE.format("'estimate'"),
    "negativebinomial negbin nbinom nb": (
        "mcglm(..., link='log', variance='poisson_tweedie', power=2)"
    ),
    "binomial quasibinomial bernoulli beta": "mcglm(..., link='logit', variance='binomialP')",
}


def read_family(family: str | Family) -> Family:
    if isinstance(family, Family):
        return family
    # A class or an object, ours or another package's, goes by its name.
    name = family if isinstance(family, str) else getattr(family, "__name__", type(family).__name__)
    plain = "".join(filter(str.isalnum, name.partition("(")[0])).lower()
    for names, ours in _SPELLINGS.items():
        if plain in names.split():
            raise InputError(f"symmetric has no family {name!r}. Write {ours}.")
    check_choice("family", family, BY_NAME)
    return BY_NAME[family]
