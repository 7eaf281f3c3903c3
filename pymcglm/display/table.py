"""One table, or several, as text, Markdown, LaTeX and HTML. Users' text is always escaped."""

import html
import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from pandas.api import types

from pymcglm._pickling import PicklesAsData

_LATEX = {
    **{char: "\\" + char for char in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    # Braced, or a row that starts with one is read as an argument of the line break before it.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_MARKUP = re.compile(r"[\\`*\[\]|~$#!^]|(?<![^\W_])_|_(?![^\W_])")


def one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]+", " ", text)


def markdown_text(text: str) -> str:
    return html.escape(_MARKUP.sub(r"\\\g<0>", one_line(text)), quote=False)


def latex_text(text: str) -> str:
    return "".join(_LATEX.get(char, char) for char in one_line(text))


def _cell(value: object, column: str) -> str:
    if not isinstance(value, float | np.floating):
        return "" if value is None else str(value)
    value = float(value)
    if np.isnan(value):
        return "NaN"
    if column.endswith("p_value"):
        return "<1e-300" if value < 1e-300 else f"{value:.4f}" if value >= 1e-3 else f"{value:.1e}"
    if column.endswith("df"):
        return f"{value:.2f}".removesuffix(".00")
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:#.5g}".rstrip(".")


class Printable(PicklesAsData):
    """Prints itself, shows in a notebook, and exports."""

    def _render(self, style: str) -> str:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._render("text")

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_markdown(self) -> str:
        """The table as Markdown."""
        return self._render("markdown")

    def to_latex(self) -> str:
        """The table as LaTeX; it needs the booktabs package."""
        return self._render("latex")

    def to_html(self) -> str:
        """The table as an HTML fragment."""
        return self._render("html")


class Table(Printable):
    """A result with a title and notes.

    Attributes
    ----------
    frame : pandas.DataFrame
        The numbers, unrounded.
    title : str
    notes : list of str
        How the numbers were computed, and any warning about the fit.
    """

    def __init__(self, frame: pd.DataFrame, title: str, notes: Sequence[str] = ()) -> None:
        self.frame, self.title, self.notes = frame, title, list(notes)
        self.frame.attrs["notes"] = self.notes

    def _render(self, style: str) -> str:
        if style == "text":
            parts = [one_line(self.title), self._grid("simple"), *map(one_line, self.notes)]
            return "\n".join(filter(None, parts))
        if style == "markdown":
            parts = [
                f"**{markdown_text(self.title)}**",
                self._grid("pipe"),
                *map(markdown_text, self.notes),
            ]
        elif style == "latex":
            grid = self._booktabs()
            lines = [f"\\textbf{{{latex_text(self.title)}}}", grid, *map(latex_text, self.notes)]
            parts = [f"\\noindent {line}" for line in lines if line]
        else:
            notes = [f"<p>{html.escape(note)}</p>" for note in self.notes]
            title = f"<p><strong>{html.escape(self.title)}</strong></p>"
            parts = [title, self._grid("unsafehtml"), *notes]
        return "\n\n".join(filter(None, parts))

    def _booktabs(self) -> str:
        grid = self._grid("latex_raw").replace("\\hline", "\\toprule", 1)
        return grid.replace("\\hline", "\\midrule", 1).replace("\\hline", "\\bottomrule")

    def _grid(self, layout: str) -> str:
        from tabulate import tabulate

        if self.frame.empty:
            return ""
        escapes: dict[str, Callable[[str], str]] = {
            "pipe": markdown_text,
            "latex_raw": latex_text,
            "unsafehtml": html.escape,
        }
        escape = escapes.get(layout, one_line)
        columns = list(self.frame.items())
        cells = [[escape(_cell(v, str(name))) for v in column] for name, column in columns]
        return str(
            tabulate(
                zip(*cells, strict=True),
                headers=[escape(str(name)) for name, _ in columns],
                tablefmt=layout,
                disable_numparse=True,
                colalign=["right" if types.is_numeric_dtype(c) else "left" for _, c in columns],
            )
        )


class Summary(Printable):
    """Several tables, one after another."""

    def __init__(self, tables: Sequence[Table]) -> None:
        self.tables = list(tables)

    def _render(self, style: str) -> str:
        return "\n\n".join(table._render(style) for table in self.tables)
