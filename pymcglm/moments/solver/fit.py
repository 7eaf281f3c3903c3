"""Stage 4: the fitted model, at a root of the equations or with the reason why not."""

import contextlib
from collections.abc import Callable
from dataclasses import field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from pymcglm._arrays import Floats, record
from pymcglm._errors import (
    ConvergenceWarning,
    InputError,
    check_count,
    check_flag,
    check_positive,
    warn,
)
from pymcglm._threads import serial_blas
from pymcglm.display.progress import iteration_bar
from pymcglm.moments.estimator.batched import BatchedModel, Shards
from pymcglm.moments.estimator.godambe import godambe
from pymcglm.moments.estimator.system import LARGE_BLOCK, Equations
from pymcglm.moments.model.census import Census
from pymcglm.moments.solver.attempt import Control, attempt

_FEW_DIGITS = 1e-12  # the least eigenvalue of an information with a unit diagonal


@record
class FittedModel:
    """A model at a point, with the model-based covariance of its working parameters."""

    batched: BatchedModel
    theta: Floats
    covariance: Floats
    variability: Floats
    moments: str
    path: Floats = field(default_factory=lambda: np.zeros((0, 0)))  # see McGLMResult.history
    failure: str | None = None

    @cached_property
    def equations(self) -> Equations:
        return self.batched.system.at(self.theta)

    def knowing(self, equations: Equations) -> "FittedModel":
        """Keep the equations at theta, which spares a pass over the rows."""
        vars(self)["equations"] = equations
        return self

    @cached_property
    def precision(self) -> Floats:
        """The inverse of the correlation matrix between responses."""
        return self.batched.layout.precision(self.theta)

    @cached_property
    def free(self) -> Floats:
        """The directions in which the working lambda is estimated: see `invert_within`."""
        return self.batched.system.free(self.theta)

    @cached_property
    def answers(self) -> dict[str, Any]:
        return {}

    def recall(self, key: str, compute: Callable[[], Any]) -> Any:
        """A pass over the rows, made once. A fit that is saved without its rows keeps these
        answers, so they are plain data and their keys are part of the format."""
        if key not in self.answers:
            self.answers[key] = compute()
        return self.answers[key]

    @property
    def warnings(self) -> list[str]:
        return [f"WARNING: the fit did not converge. {self.failure}"] * (self.failure is not None)

    def on_part(self) -> Callable[[BatchedModel], "FittedModel"]:
        """A function that puts a shard at this point, and holds none of the other rows."""
        layout, rest = self.batched.layout, (self.covariance, self.variability, self.moments)
        theta = self.theta
        return lambda part: FittedModel(part.with_layout(layout), theta, *rest)

    def dense(self, purpose: str) -> "FittedModel":
        batched = self.batched.dense(purpose)
        return self if batched is self.batched else replace(self, batched=batched)

    def shards(self) -> Shards:
        return self.batched.shards().map(self.on_part())


def blas_for(census: Census) -> contextlib.AbstractContextManager[Any]:
    return serial_blas if census.largest <= LARGE_BLOCK else contextlib.nullcontext()


def fit_batched(
    given: BatchedModel,
    control: Control,
    progress: bool | None = False,
    spelling: Literal["ours", "r"] | None = None,
) -> FittedModel:
    """`spelling` is that of the advice for a failed fit. Loops want none, and no forecast."""
    check_positive("tol", control.tol)
    control = replace(control, max_iter=check_count("max_iter", control.max_iter))
    if progress is not None:
        check_flag("progress", progress)
    if spelling:
        given.warn_if_slow()
    with blas_for(given.census):
        with iteration_bar(progress) as report:
            tried = attempt(given, control, report)
        batched, solution, failure = tried.batched, tried.solution, None
        if tried.cause is not None:
            from pymcglm.moments.solver.advice import advise

            advice = advise(given, control, tried.cause, spelling == "r") if spelling else ""
            failure = f"{tried.cause.text} {advice}".strip()
        try:
            spread = godambe(batched.system, solution.equations, batched.statement.convention)
        except np.linalg.LinAlgError:
            raise InputError(f"The fit failed, with no standard errors. {failure}") from None
    layout, theta = batched.layout, solution.equations.theta
    path = [[it.distance, it.step_length, *layout.reported(it.theta)] for it in solution.path]
    if failure:
        warn(f"The fit did not converge. {failure}", ConvergenceWarning)
    fitted = FittedModel(batched, theta, *spread, np.array(path), failure)
    if spelling and not failure:
        _warn_of_rounding(batched, solution.equations)
    return fitted.knowing(solution.equations)


def _warn_of_rounding(batched: BatchedModel, equations: Equations) -> None:
    """The information grows as 1 / variance^2, so variances far apart use up its digits."""
    layout, information = batched.layout, equations.lambda_information
    if not isinstance(information, np.ndarray) or batched.system.restriction:
        return
    for outcome, slot in zip(batched.model.outcomes, layout.slots, strict=True):
        own = slice(slot.tau.start - layout.betas, slot.tau.stop - layout.betas)
        if len(part := information[own, own]) > 1:
            scale = np.sqrt(part.diagonal())
            if np.linalg.eigvalsh(part / scale / scale[:, None])[0] < _FEW_DIGITS:
                warn(
                    f"The covariance of '{outcome.name}' is nearly singular, as when one variance "
                    "is 100,000 times another. So rounding may move its taus' standard errors by "
                    "10% or more, though not the estimates. Put a grouping that explains "
                    "nearly everything in the formula."
                )
