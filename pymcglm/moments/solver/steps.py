"""The chaser algorithm, with a step length that it chooses itself and Anderson acceleration."""

import math
from collections.abc import Callable
from functools import partial
from typing import Literal

import numpy as np
from scipy import linalg

from pymcglm._arrays import Floats, record
from pymcglm.design.rank import invert_triangular
from pymcglm.moments.estimator.directions import Directions
from pymcglm.moments.estimator.information import solve_information, solve_within
from pymcglm.moments.estimator.system import Equations, System
from pymcglm.moments.solver.boundary import singular_direction
from pymcglm.moments.solver.mixing import Secants

Stop = Literal["converged", "limit", "stalled", "singular"]

_SETTLED = 0.3  # in standard errors: the powers are freed after a step this short
_SETTLED_PER_ROW = 0.02  # or this short in standard deviations, as many rows have small errors
_LONGEST_POWER_STEP = 1.0
_LONGEST_STEP = 16.0
_ROUNDING_FLOOR = 1e-5  # steps this short that stop shrinking are rounding error
_PATIENCE = 6
_NO_LENGTH = 1e-3  # as a share of the full step
_MOST_SHORT = 5
_MOST_IDLE = 30
_DEVIANCE_GAIN = 0.2
_CHECK_BOUNDARY_EVERY = 10
_SLOWED = 0.05
_NEWTON_STEPS = 12
_NUDGE = 1e-6
_MOST_COASTED = 8
_MOST_DRIFT = 0.03


@record
class Iteration:
    theta: Floats
    distance: float  # the length of the full step from here, in standard errors
    step_length: float  # the share of the previous full step that led here; NaN if accelerated


@record
class Solution:
    equations: Equations
    stop: Stop
    path: list[Iteration]
    step: Floats  # the last full step that could be computed


@record
class _Point:
    equations: Equations
    step: Floats
    distance: float


def solve(
    system: System,
    start: Equations,
    tol: float,
    max_iter: int,
    first_step: float,
    report: Callable[[float], None],
) -> Solution:
    """Iterate until the full step is shorter than `tol` standard errors in every direction."""
    chaser = _Chaser(system, start)
    point = chaser.point(start)
    if point is None:
        return Solution(start, "singular", [Iteration(start.theta, np.nan, np.nan)], 0 * start.psi)
    path, progress = [Iteration(start.theta, point.distance, np.nan)], _Progress(point)
    settled = max(_SETTLED, _SETTLED_PER_ROW * math.sqrt(chaser.rows), tol)
    stop: Stop | None = None
    while True:
        if chaser.holds_powers and (stop or point.distance < settled):
            # The powers are freed too if there is no root at their starting values.
            freed = chaser.free_powers(point)
            if freed is None:
                stop = stop or "singular"
                break
            point, stop, progress = freed, None, _Progress(freed)
            path[-1] = Iteration(path[-1].theta, point.distance, path[-1].step_length)
        rounding = _at_rounding_floor(path) or (stop and point.distance < _finest(point.equations))
        if point.distance < tol or rounding:
            stop = "converged"
        if stop or len(path) > max_iter:
            break
        moved, length = chaser.accelerate(point, tol), np.nan
        if moved is None:
            moved, length = chaser.advance(point, first_step if len(path) == 1 else None)
        if moved is None:
            stop = "stalled"
            continue
        point = moved
        path.append(Iteration(point.equations.theta, point.distance, length))
        report(point.distance)
        if progress.has_ended(point, length):
            stop = "stalled"
        elif len(path) % _CHECK_BOUNDARY_EVERY == 0 and point.distance < _SLOWED:
            normal = singular_direction(system, start, point.equations, unless_root=True)
            stop = None if normal is None else "stalled"
    return Solution(point.equations, stop or "limit", path, point.step)


def polish(
    system: System, stalled: Solution, tol: float, max_iter: int, report: Callable[[float], None]
) -> Solution | None:
    """Newton's steps from the best point of a path, or None if they reach no root.

    Scoring crawls or circles where the true derivative is far from its expectation.
    """
    best = min(stalled.path[len(stalled.path) // 4 :], key=lambda each: each.distance)
    chaser = _Chaser(system, stalled.equations)
    chaser.holds_powers = False
    point, path = chaser.point(system.evaluate(best.theta)), list(stalled.path)
    while point is not None and len(path) <= min(max_iter, len(stalled.path) + _NEWTON_STEPS):
        point = chaser.newton(point)
        if point is not None:
            path.append(Iteration(point.equations.theta, point.distance, np.nan))
            report(point.distance)
            if point.distance < tol:
                return Solution(point.equations, "converged", path, point.step)
    return None


class _Progress:
    """Ends when the steps have no length, or neither the distance nor the deviance falls."""

    def __init__(self, point: _Point) -> None:
        self.distance, self.deviance = point.distance, point.equations.deviance
        self.idle = self.short = 0

    def has_ended(self, point: _Point, length: float) -> bool:
        self.idle += 1
        self.short = self.short + 1 if length < _NO_LENGTH else 0
        if point.distance < self.distance / 2:
            self.distance, self.idle = point.distance, 0
        if point.equations.deviance < self.deviance - _DEVIANCE_GAIN:
            self.deviance, self.idle = point.equations.deviance, 0
        return self.short >= _MOST_SHORT or self.idle >= _MOST_IDLE


def distance_from_root(system: System, equations: Equations) -> float:
    """The length of the full step, in standard errors."""
    chaser = _Chaser(system, equations)
    chaser.holds_powers = False
    point = chaser.point(equations)
    return np.inf if point is None else point.distance


def _finest(equations: Equations) -> float:
    """The shortest step that counts, in standard errors; a huge beta can only move in jumps."""
    rates = np.sqrt(np.diag(equations.beta_information))
    jumps = 4 * np.spacing(np.abs(equations.theta[: len(rates)]))
    return float(np.clip(rates @ jumps, _ROUNDING_FLOOR, 0.1))


def _at_rounding_floor(path: list[Iteration]) -> bool:
    recent = [each.distance for each in path[-_PATIENCE - 1 :]]
    return len(recent) > _PATIENCE and max(recent) < _ROUNDING_FLOOR and min(recent[1:]) > recent[0]


class _Chaser:
    def __init__(self, system: System, start: Equations) -> None:
        self.system, self.layout = system, system.layout
        self.rows = system.census.rows
        self.mean_weight = start.sums.rows / self.rows
        self.holds_powers = len(self.layout.powers) > 0
        self.directions: dict[bool, Directions] = {}
        self.secants = Secants()
        self.longest: float = 1.0

    def free_powers(self, point: _Point) -> _Point | None:
        self.holds_powers = False
        self.secants.clear()
        return self.point(point.equations)

    def free(self, theta: Floats) -> Directions:
        """They change from point to point only under a restriction."""
        powers = not self.holds_powers
        if powers not in self.directions or len(self.system.restriction):
            self.directions[powers] = self.system.free(theta, powers)
        return self.directions[powers]

    def point(self, equations: Equations | None) -> _Point | None:
        """Add the full scoring step; None outside the region or where there is no such step."""
        if equations is None:
            return None
        betas, psi = self.layout.betas, equations.psi
        free, step = self.free(equations.theta), np.empty(len(psi))
        try:
            if equations.bread is None:
                step[:betas] = solve_information(equations.beta_information, psi[:betas])
            else:
                step[:betas] = equations.bread @ psi[:betas]
            step[betas:] = solve_within(equations.lambda_information, free, psi[betas:])
        except np.linalg.LinAlgError:
            return None
        # A step too small to change its parameter would otherwise be asked for forever.
        step[np.abs(step) < 4 * np.spacing(np.abs(equations.theta))] = 0
        distance = math.sqrt(max(float(step @ self.metric(equations, step)), 0) / self.mean_weight)
        return _Point(equations, step, distance)

    def metric(self, equations: Equations, vectors: Floats) -> Floats:
        betas = self.layout.betas
        return np.concatenate(
            [
                equations.beta_information @ vectors[:betas],
                equations.lambda_information @ vectors[betas:],
            ]
        )

    def allowed_share(self, step: Floats) -> float:
        if not len(self.layout.powers):
            return 1.0
        longest = np.abs(step[self.layout.powers]).max(initial=_LONGEST_POWER_STEP)
        return _LONGEST_POWER_STEP / float(longest)

    def much_worse(self, trial: Equations, point: _Point) -> bool:
        """The slope alone cannot see a variance that overshoots upwards; the deviance can."""
        slack = self.mean_weight * (0.1 * self.rows + 2 * self.layout.betas)
        return trial.deviance > point.equations.deviance + slack

    def advance(self, point: _Point, first: float | None) -> tuple[_Point | None, float]:
        """Follow the scoring step, but not out of the region nor far past the root on its line."""
        theta, step = point.equations.theta, point.step
        slope = point.equations.psi @ step
        length = self.longest if first is None else first
        length *= self.allowed_share(length * step)
        for _ in range(40):
            trial = self.system.evaluate(theta + length * step)
            if trial is None or self.much_worse(trial, point):
                length /= 2
            elif (ratio := trial.psi @ step / slope) < -0.5:
                length *= max(1 / (1 - ratio), 0.1)
            elif (moved := self.point(trial)) is None:
                length /= 2
            else:
                if moved.distance > point.distance and ratio < 0.7:
                    # Steps that turn sharply and grow are spiralling outwards, which damping ends.
                    self.longest = max(min(self.longest, 1.0) / 2, 0.05)
                elif ratio > 0.85:  # a step that changes so little can be longer
                    self.longest = min(self.longest * 2, _LONGEST_STEP)
                else:
                    self.longest = min(self.longest * 1.5, 1)
                return moved, length
        return None, 0.0

    def accelerate(self, point: _Point, tol: float) -> _Point | None:
        """Anderson mixing of the last steps, kept only if it comes nearer the root."""
        if point.distance**2 >= max(4.0, 0.02 * self.rows):
            self.secants.clear()
            return None
        if (theta := self.mixed(point)) is not None:
            if self.system.drift < _MOST_DRIFT:
                theta = self.coast(point, theta, tol)
            moved = self.point(self.system.evaluate(theta))
            if moved is not None and moved.distance < point.distance:
                return moved
        self.secants.clear()
        self.secants.add(point.equations.theta, point.step, point.distance)
        return None

    def mixed(self, point: _Point) -> Floats | None:
        self.secants.add(point.equations.theta, point.step, point.distance)
        move = self.secants.move(point.step, partial(self.metric, point.equations))
        # A move against the estimating functions would head for a saddle.
        if move is None or not move @ point.equations.psi > 0:
            return None
        return point.equations.theta + move * self.allowed_share(move)

    def coast(self, known: _Point, theta: Floats, tol: float) -> Floats:
        """Go on mixing from theta with psi alone, as far as a known point's correction serves."""
        distance, enough = known.distance, max(self.system.drift * known.distance, tol)
        for _ in range(_MOST_COASTED):
            if distance * self.secants.rate < enough:
                break
            moved = self.point(self.system.nearby(known.equations, theta))
            if moved is None or moved.distance >= distance:
                break
            distance = moved.distance
            if (further := self.mixed(moved)) is None:
                break
            theta = further
        if distance < known.distance:
            self.secants.skip()
        return theta

    def newton(self, point: _Point) -> _Point | None:
        """A step by the true derivative, from finite differences; None if it comes no nearer."""
        here = point.equations
        free = linalg.block_diag(
            np.eye(self.layout.betas), np.asarray(self.system.free(here.theta))
        )
        information = free.T @ self.metric(here, free)
        axes = free @ invert_triangular(np.linalg.cholesky(information / self.mean_weight).T)
        slopes = []
        for axis in axes.T:
            if (near := self.system.evaluate(here.theta + _NUDGE * axis)) is None:
                return None
            slopes.append((here.psi - near.psi) @ axes / _NUDGE)
        derivative = np.transpose(slopes)
        if np.linalg.eigvals(derivative).real.min() <= 0:  # it would head for a saddle
            return None
        step = axes @ np.linalg.solve(derivative, here.psi @ axes)
        step *= self.allowed_share(step)
        for halvings in range(8):
            moved = self.point(self.system.evaluate(here.theta + step / 2**halvings))
            if moved is not None and moved.distance < point.distance:
                return moved
        return None
