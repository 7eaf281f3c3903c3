"""What plots and reports read of a fit. The result classes stand above them."""

from typing import Any, Protocol, TypeGuard

from pymcglm.inference.estimates import Estimates
from pymcglm.likelihood.model.bound import BoundModel
from pymcglm.moments.solver.fit import FittedModel


class Fit(Protocol):
    _estimates: Estimates

    def _responses(self) -> list[str]: ...

    def __getattr__(self, name: str) -> Any:
        """The public methods."""


class MomentFit(Fit, Protocol):
    _fitted: FittedModel


class LikelihoodFit(Fit, Protocol):
    _bound: BoundModel


def is_moment_fit(fit: object) -> TypeGuard[MomentFit]:
    return hasattr(fit, "_fitted")


def is_likelihood_fit(fit: object) -> TypeGuard[LikelihoodFit]:
    return hasattr(fit, "_bound")
