"""Say, by parameter name, why a solution is not a root inside the valid region."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from pymcglm._arrays import Floats
from pymcglm._errors import listing
from pymcglm.inference.parameters import Parameter
from pymcglm.moments.equations import Equations, System
from pymcglm.moments.solver import Solution

# The information grows as 1 / distance^2 towards a singular covariance.
_NEAR_BOUNDARY = 1e5


def diagnose(
    system: System, start: Equations, solution: Solution, parameters: Sequence[Parameter]
) -> str | None:
    """None if the fit converged, and otherwise the cause and what to do."""
    layout, end = system.layout, solution.equations
    names = np.array([parameter.name for parameter in parameters], dtype=object)
    jacobian = layout.jacobian(end.theta)
    normal = _boundary_normal(system, start, solution)
    if normal is not None:
        loading = np.linalg.solve(jacobian.T, normal) * _units(jacobian, start)
        return (
            f"The solution lies on the boundary, where {listing(names[_leading(loading)])} make a "
            "covariance matrix singular. Simplify the structure: for CAR or a random walk, use "
            "Identity() with the intrinsic form."
        )
    if solution.stop == "converged":
        return None
    if solution.stop == "singular":
        scale = np.sqrt(np.maximum(np.diag(end.lambda_information), np.finfo(float).tiny))
        flat = np.linalg.eigh(end.lambda_information / scale / scale[:, None])[1][:, 0]
        direction = jacobian[:, layout.betas :] @ (flat / scale) / _units(jacobian, end)
        return (
            f"The data cannot tell {listing(names[_leading(direction)])} apart. Fix the power, or "
            "simplify the structure."
        )
    moving = listing(names[_leading(jacobian @ solution.step / _units(jacobian, end))], 4)
    remaining = f"{solution.path[-1].distance:.2g} standard errors from a root"
    if any(s.form.variance.added_power and s.form.covariance.degree != 1 for s in layout.slots):
        remaining += " (an underdispersed count needs a negative tau, so covariance='identity')"
    if solution.stop == "limit":
        return (
            f"After {len(solution.path) - 1} iterations the estimates, most of all {moving}, were "
            f"still {remaining}. Raise max_iter; if fit.history shows a parameter "
            "running away, fix the power or simplify the structure."
        )
    return (
        f"No valid step was left while the estimates, most of all {moving}, were still "
        f"{remaining}: a mean or a variance is at the boundary of its range. Use a "
        "log or logit link, fix the power, or simplify the structure."
    )


def _units(jacobian: Floats, equations: Equations) -> Floats:
    """A rough standard error of each reported parameter, which makes them comparable."""
    parts = equations.beta_information, equations.lambda_information
    diagonal = np.concatenate([np.diag(part) for part in parts])
    return np.sqrt(jacobian**2 @ (1 / np.maximum(diagonal, 1e-200)))


def _leading(loading: Floats) -> np.ndarray:
    sizes = np.abs(loading)
    order = np.argsort(-sizes, kind="stable")
    return order[sizes[order] >= 0.1 * sizes.max()]


def _boundary_normal(system: System, start: Equations, solution: Solution) -> Floats | None:
    """The normal to the boundary that the solution lies on, if it lies on one."""
    layout, end = system.layout, solution.equations
    kept = np.setdiff1d(np.arange(layout.betas, layout.size), layout.powers)
    inner = np.ix_(kept - layout.betas, kept - layout.betas)
    before, after = start.lambda_information[inner], end.lambda_information[inner]
    if (np.diag(after) < 100 * np.diag(before)).all():
        return None
    try:
        growth, directions = linalg.eigh(after, before)
    except np.linalg.LinAlgError:
        return None
    if growth[-1] < _NEAR_BOUNDARY:
        return None
    direction, normal = np.zeros((2, layout.size))
    direction[kept] = directions[:, -1] / np.sqrt(growth[-1])
    normal[kept] = after @ direction[kept]
    if solution.stop == "converged":
        # At a true root the equations resist a small move; on the boundary they only vanish
        # beside an information that has no limit.
        for nudge in (0.05, -0.05):
            moved = system.evaluate(end.theta + nudge * direction)
            if moved is not None and abs((moved.psi - end.psi) @ direction / nudge) > 0.01:
                return None
    return normal
