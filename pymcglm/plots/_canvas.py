"""Figures, panels and labels."""

import contextlib
import contextvars
import math
import textwrap
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pymcglm._errors import InputError, check_choice
from pymcglm.fit_protocol import Fit, is_likelihood_fit, is_moment_fit

Responses = str | Sequence[str] | None
DATA, MODEL, GUIDE = "#2b6ca3", "#d1603d", "#8a8a8a"
_WIDTH, _HEIGHT = 4.4, 3.3
_MOST_DOTS = 20_000
_offscreen = contextvars.ContextVar("offscreen", default=False)


@contextlib.contextmanager
def offscreen() -> Iterator[None]:
    """Figures made here are unknown to pyplot, so they open no window and need no closing."""
    token = _offscreen.set(True)
    try:
        yield
    finally:
        _offscreen.reset(token)


def panels(
    fit: Fit, titles: Sequence[str], height: float = _HEIGHT, width: float = _WIDTH
) -> tuple[Figure, list[Axes]]:
    columns = 2 if len(titles) == 4 else min(len(titles), 3)
    rows = math.ceil(len(titles) / columns)
    if _offscreen.get() and len(titles) > 2:  # a page's width is shared among them
        columns = 4 if len(titles) in (7, 8) or len(titles) > 9 else columns
        rows, width, height = math.ceil(len(titles) / columns), 9.6 / max(columns, 2.6), 2.5
    style: dict[str, Any] = {"figsize": (width * columns, height * rows), "layout": "constrained"}
    if _offscreen.get():
        figure = Figure(**style)
    else:
        from matplotlib import pyplot

        figure = pyplot.figure(**style)
    if not fit.converged:
        figure.suptitle("The fit did not converge", color="firebrick")
    axes = [figure.add_subplot(rows, columns, k + 1) for k in range(len(titles))]
    for own, title in zip(axes, titles, strict=True):
        own.set_title(label(title, min(42, int(10 * width))), fontsize=11)
        own.locator_params(axis="x", nbins=6 if width > 3.5 else 3)
        own.spines[["top", "right"]].set_visible(False)
    return figure, axes


def label(text: object, width: int = 28) -> str:
    """Users' text, wrapped, and never read as mathematics or as a hidden legend entry."""
    printable = "".join(char if char.isprintable() else " " for char in str(text))
    wrapped = textwrap.fill(printable, width, max_lines=3, placeholder="...")
    if wrapped == "...":  # one long word
        wrapped = printable[: width - 3] + wrapped
    wrapped = wrapped.replace("$", r"\$")
    return f" {wrapped}" if wrapped.startswith("_") else wrapped


def level_ticks(axes: Axes, levels: Sequence[str], room: int = 40) -> None:
    shown = range(0, len(levels), math.ceil(len(levels) / 20))
    crowded = len(shown) * max(map(len, levels)) > room
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    axes.set_xticks(shown, [label(levels[k]) for k in shown], **(slant if crowded else {}))
    axes.set_xlim(-0.5, len(levels) - 0.5)


def dots(axes: Axes, x: Any, y: Any, **style: Any) -> None:
    many = len(x) > 2000
    if _offscreen.get() and len(x) > _MOST_DOTS:  # more are a blur, but the extremes must show
        order, step = np.argsort(y), len(x) // _MOST_DOTS + 1
        kept = np.r_[order[:200], order[200:-200:step], order[-200:]]
        x, y = np.asarray(x)[kept], np.asarray(y)[kept]
    look: dict[str, Any] = {
        "markersize": 1.5 if many else 4,
        "alpha": 0.25 if many else 0.6,
        "color": DATA,
        "marker": "o",
        "mew": 0,
    }
    axes.plot(x, y, linestyle="", rasterized=many, **(look | style))


def binned(x: np.ndarray, count: int, *values: np.ndarray) -> list[np.ndarray]:
    """The means of x and of each of the values, in bins of x that hold about as many rows."""
    rounded = np.round(x / (np.abs(x).max() or 1), 10)  # equal means may differ by rounding
    levels, bins = np.unique(rounded, return_inverse=True)
    if len(levels) > max(count, 6):
        edges = np.quantile(rounded, np.linspace(0, 1, count + 1)[1:-1])
        bins = np.unique(np.searchsorted(edges, rounded), return_inverse=True)[1]
    return [np.bincount(bins, each) / np.bincount(bins) for each in (x, *values)]


def chosen(fit: Any, response: Responses) -> list[str]:
    if not (is_moment_fit(fit) or is_likelihood_fit(fit)):
        raise InputError("A plot needs a fit from mcglm(), symmetric() or gumbel().")
    names = fit._responses()
    wanted = [response] if isinstance(response, str) else list(response or names)
    for name in wanted:
        check_choice("response", name, names)
    return wanted


def with_rows(fit: Any, response: Responses) -> list[str]:
    names = chosen(fit, response)
    if is_moment_fit(fit):
        fit._fitted.batched.in_memory("A plot of the rows")
    return names


def require(fit: Any, is_kind: Callable[[Any], bool], plot: str) -> None:
    if not is_kind(fit):
        source = "mcglm()" if is_kind is is_moment_fit else "symmetric() or gumbel()"
        raise InputError(f"The {plot} plot needs a fit from {source}.")
