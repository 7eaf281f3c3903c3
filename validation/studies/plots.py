"""A plot of each study's table."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from validation.studies.study import LEVEL

_LABELS = [
    "model",
    "response",
    "responses",
    "clusters",
    "structure",
    "censoring",
    "parameter",
    "n",
    "null",
]


def _dots(
    table: pd.DataFrame, main: str, others: list[str], label: str, line: float | None
) -> Figure:
    figure = Figure((8, 1.5 + 0.25 * len(table)), layout="constrained")
    axes, places = figure.subplots(), -np.arange(len(table))
    axes.errorbar(table[main], places, xerr=2 * table["mc_error"], fmt="o", label=main)
    for column, marker in zip(others, "x+1", strict=False):
        axes.plot(table[column], places, marker, label=column)
    if line is not None:
        axes.axvline(line, color="grey", linewidth=1)
    axes.set_yticks(places, table.filter(_LABELS).astype(str).agg(", ".join, axis=1))
    axes.set_xlabel(f"{label}; bars are 2 Monte Carlo errors")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


def sizes(table: pd.DataFrame) -> Figure:
    others = list(table.filter(like="size_"))
    return _dots(table, "size", others, "rejections of a true null, %", 100 * LEVEL)


def coverage(table: pd.DataFrame) -> Figure:
    return _dots(table, "coverage", [], "intervals that cover, %", 100 * (1 - LEVEL))


def mean_ratio(table: pd.DataFrame) -> Figure:
    return _dots(table, "mean_lr_over_df", ["factor"], "LR / df", None)


def bias(table: pd.DataFrame) -> Figure:
    return _dots(table, "bias_corrected", ["bias"], "mean error", 0)


def wald_grid(table: pd.DataFrame) -> Figure:
    figure = Figure((10, 12), layout="constrained")
    kinds, parameters = list(table["response"].unique()), list(table["parameter"].unique())
    grid = figure.subplots(2 * len(parameters), len(kinds), sharex=True, sharey="row")
    designs = list(table.groupby(["responses", "rows"]).groups)
    keys = ["response", "parameter", "responses", "rows", "convention"]
    for (kind, parameter, count, rows, convention), own in table.groupby(keys):
        style = {
            "color": f"C{designs.index((count, rows))}",
            "linestyle": "-" if convention == "exact" else ":",
        }
        for half, measure in enumerate(["size", "power"]):
            axes = grid[half * len(parameters) + parameters.index(parameter), kinds.index(kind)]
            axes.semilogx(
                own["n"], own[measure], marker=".", label=f"{count}, {rows}, {convention}", **style
            )
            axes.axhline(100 * LEVEL, color="grey", linewidth=0.5)
            axes.set_title(f"{kind}: {measure} for {parameter}, %", fontsize=10)
            axes.set_xticks(own["n"], own["n"])
    title = "responses, rows, convention"
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, title=title
    )
    return figure
