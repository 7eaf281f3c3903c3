"""R's GLM families, each of which is a variance function with a usual link."""

import re
from typing import Any, NamedTuple

from pymcglm._errors import InputError, unknown
from pymcglm.design.syntax import Call, Constant, Name, deparse, parse


class GLMFamily(NamedTuple):
    name: str
    link: str
    variance: str
    power: float | None = None


FAMILIES = {
    family.name: family
    for family in [
        GLMFamily("gaussian", "identity", "constant"),
        GLMFamily("binomial", "logit", "binomialP"),
        GLMFamily("quasibinomial", "logit", "binomialP"),
        GLMFamily("poisson", "log", "tweedie"),
        GLMFamily("quasipoisson", "log", "tweedie"),
        GLMFamily("Gamma", "inverse", "tweedie", 2),
        GLMFamily("inverse.gaussian", "1/mu^2", "tweedie", 3),
    ]
}
_STATSMODELS_LINKS = {"inversepower": "inverse", "inversesquared": "1/mu^2", "cauchy": "cauchit"}


def read_family(given: Any) -> tuple[GLMFamily, str | None]:
    """The family, and the link if one is named: 'Gamma', 'Gamma(link = log)', or statsmodels'."""
    name, link = _name_and_link(given)
    for known, family in FAMILIES.items():
        if _plain(known) == _plain(name):
            return family, link
    raise InputError(unknown("family", name, FAMILIES))


def _plain(name: str) -> str:
    return re.sub("[._]", "", name.lower())


def _name_and_link(given: Any) -> tuple[str, str | None]:
    if not isinstance(given, str):
        given = given() if isinstance(given, type) and hasattr(given, "links") else given
        link = _plain(type(getattr(given, "link", None)).__name__)
        return type(given).__name__, _STATSMODELS_LINKS.get(link, link)
    node = parse(given) if "(" in given else Name(given)
    if not isinstance(node, Call):
        return given, None
    links = [*node.args, *(value for key, value in node.keywords if key == "link")]
    if not links or len(node.args) + len(node.keywords) > 1:
        return given.removesuffix("()"), None
    return node.function, str(
        links[0].value if isinstance(links[0], Constant) else deparse(links[0])
    )
