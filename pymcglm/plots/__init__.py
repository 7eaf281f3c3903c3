"""Plots of a fit. Each function returns its matplotlib figure.

Where a function takes `response`, that is a name or a list of names; by default, every response
gets a panel.
"""

from pymcglm.plots.diagnostics import convergence, normal, partial_residuals, residuals, variance
from pymcglm.plots.effects import coefficients, correlation, marginal_means
from pymcglm.plots.lifetimes import envelope, kaplan_meier

__all__ = [
    "coefficients",
    "convergence",
    "correlation",
    "envelope",
    "kaplan_meier",
    "marginal_means",
    "normal",
    "partial_residuals",
    "residuals",
    "variance",
]
