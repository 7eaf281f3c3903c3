"""Fitted means drawn over the data, for a report."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from pymcglm.fit_protocol import Fit
from pymcglm.plots import _canvas as canvas

# Okabe and Ito's colours, which the colour-blind can tell apart; so can the markers, in grey.
_COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#444444"]
_MARKERS = "osD^vP"
_MOST_PROFILES = 150


@dataclass(frozen=True)
class Panel:
    """`x` is a place among the `levels`, or without them a covariate's value."""

    title: str
    levels: Sequence[str] | None
    means: pd.DataFrame  # x, series, estimate, conf_low, conf_high and letters
    data: pd.DataFrame | None  # x, series, y, censored and, for profiles, subject
    logarithmic: bool = False


def means_over_data(fit: Fit, panels: Sequence[Panel], xlabel: str, legend: str = "") -> Figure:
    figure, every = canvas.panels(
        fit, [panel.title for panel in panels], height=3.8 if legend else 3.3
    )
    names = list(dict.fromkeys(name for panel in panels for name in panel.means["series"]))
    for axes, panel in zip(every, panels, strict=True):
        for k, name in enumerate(names):
            _draw_series(axes, panel, name, k, len(names))
        if panel.levels is not None:
            short = [k if len(k) <= 24 else f"{k[:11]}...{k[-10:]}" for k in panel.levels]
            canvas.level_ticks(axes, short, 40 if len(panels) <= 2 else 20)
        if panel.logarithmic:
            axes.set_yscale("log")
            low, high = axes.get_ylim()
            if high < 8 * low:
                axes.set_yscale("linear")
            else:
                axes.yaxis.set_major_locator(
                    LogLocator(subs=(1, 2, 5) if high < 300 * low else [1])
                )
                axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
                axes.yaxis.set_minor_formatter(NullFormatter())
        axes.set_xlabel(canvas.label(xlabel))
    if legend:
        handles = {
            n: h for own in every for h, n in zip(*own.get_legend_handles_labels(), strict=True)
        }
        figure.legend(
            list(handles.values()),
            list(handles),
            title=canvas.label(legend),
            title_fontsize=9,
            loc="outside lower center",
            ncols=min(len(names), 4 if max(map(len, names)) < 9 else 3),
            edgecolor="#cbd2d9",
            fontsize=9,
        )
    return figure


def _draw_series(axes: Axes, panel: Panel, name: str, k: int, count: int) -> None:
    colour, means = _COLOURS[k % len(_COLOURS)], panel.means[panel.means["series"] == name]
    share = 0.0 if panel.levels is None else 0.6 / count
    shift = share * (k - (count - 1) / 2)
    if panel.data is not None:
        _draw_data(axes, panel.data[panel.data["series"] == name], shift, share, colour)
    x, middle = means["x"].to_numpy() + shift, means["estimate"].to_numpy()
    low, high, label = means["conf_low"], means["conf_high"], canvas.label(name, 16)
    if panel.levels is None:
        axes.fill_between(x, low, high, color=colour, alpha=0.18, linewidth=0)
        axes.plot(x, middle, color=colour, label=label)
        return
    joined = count > 1 or (panel.data is not None and "subject" in panel.data)
    axes.vlines(x, low, high, color="#1f2933", linewidth=1.4, zorder=4)
    axes.plot(x, middle, color=colour, linewidth=1.4 * joined, zorder=3)
    marker = _MARKERS[k % len(_MARKERS)]
    axes.plot(x, middle, marker, color=colour, mec="#1f2933", ms=5.5, zorder=5, label=label)
    if count == 1 and any(means["letters"]):
        axes.margins(y=0.12)
        for place, letters in zip(x, means["letters"], strict=True):
            axes.text(
                place, 1, letters, transform=axes.get_xaxis_transform(), ha="center", va="top"
            )


def _draw_data(axes: Axes, data: pd.DataFrame, shift: float, share: float, colour: str) -> None:
    x, y = data["x"].to_numpy(float) + shift, data["y"].to_numpy()
    if "subject" in data:
        shown = data[data["subject"].isin(data["subject"].unique()[:_MOST_PROFILES])]
        groups = shown.sort_values("x").groupby("subject")
        lines = [own[["x", "y"]].to_numpy(float) + np.array([shift, 0]) for _, own in groups]
        axes.add_collection(LineCollection(lines, colors=colour, linewidths=0.5, alpha=0.2))
    else:
        x = x + np.random.default_rng(0).uniform(-0.3 * share, 0.3 * share, len(x))
    censored = data["censored"].to_numpy()
    faint = 0.45 if len(x) < 60 else 0.28 if len(x) < 2000 else 0.08
    canvas.dots(axes, x[~censored], y[~censored], color=colour, alpha=faint)
    if censored.any():
        canvas.dots(axes, x[censored], y[censored], color="#1f2933", marker="+", mew=0.9)
