"""A report as text, Markdown, LaTeX or JSON. Users' text is escaped in each."""

import hashlib
import io
import json
import math
import re
import textwrap
from typing import Any
from urllib.parse import quote

from pymcglm.display.table import Table, latex_text, markdown_text
from pymcglm.documents.document import Document, Grid, Picture
from pymcglm.documents.layout import Caution, Code, Figures, Heading, Points, clean, pieces

JSON_FORMAT = 1
_PREAMBLE = r"""\documentclass[10pt,a4paper]{article}
\usepackage{iftex}
\ifPDFTeX\usepackage[T1]{fontenc}\usepackage{lmodern}\else\usepackage{fontspec}\fi
\usepackage[margin=2cm]{geometry}
\usepackage{booktabs,graphicx,longtable}
\setlength{\parindent}{0pt}\setlength{\parskip}{0.5em}\setlength{\tabcolsep}{4pt}
\setlength{\LTleft}{0pt}\setlength{\LTpre}{0pt}\setlength{\LTpost}{0pt}
\newsavebox{\wide}
\newcommand{\fitted}[1]{\sbox{\wide}{#1}%
\ifdim\wd\wide>\linewidth\resizebox{\linewidth}{!}{\usebox{\wide}}\else\usebox{\wide}\fi}
\raggedright"""
_ROWS_ON_A_PAGE = 40
_WIDTH, _WIDEST_CELL = 100, 60


def png(picture: Picture) -> bytes:
    picture.figure.savefig(buffer := io.BytesIO(), format="png", dpi=130)
    return buffer.getvalue()


class Attachments:
    """The pictures of a Markdown or LaTeX report. A file is named by its content, so a new
    report never changes a picture of the old one."""

    def __init__(self, folder: str) -> None:
        self.folder = folder
        self.files: dict[str, bytes] = {}

    def add(self, picture: Picture) -> str:
        content = png(picture)
        name = f"plot-{hashlib.sha256(content).hexdigest()[:12]}.png"
        self.files[name] = content
        return f"{self.folder}/{name}"


def is_wide(picture: Picture) -> bool:
    return bool(picture.figure.get_figwidth() > 6)


def to_text(document: Document) -> str:
    def wrapped(text: str, first: str = "") -> str:
        indent = " " * min(len(first), 2)
        return textwrap.fill(
            text, _WIDTH, initial_indent=first, subsequent_indent=indent, break_on_hyphens=False
        )

    parts = [clean(document.title)]
    for piece in pieces(document, with_pictures=False):
        match piece:
            case Heading(text, depth):
                parts.append(f"{text}\n{'=-'[depth > 1] * min(len(text), _WIDTH)}")
            case str():
                parts.append(wrapped(piece))
            case Grid():
                lines = [wrapped(piece.caption), *_aligned(piece), wrapped(" ".join(piece.notes))]
                parts.append("\n".join(filter(None, lines)))
            case Points(items, remark):
                lines = [*(wrapped(item, "- ") for item in items), wrapped(remark)]
                parts.append("\n".join(filter(None, lines)))
            case Caution(label, items):
                parts.append("\n".join(wrapped(item, f"{label.upper()}: ") for item in items))
            case Code(lines):
                parts.append("\n".join(lines))
    return "\n\n".join(parts) + "\n"


def _aligned(grid: Grid) -> list[str]:
    if not grid.rows:
        return []
    half, indent = _WIDEST_CELL // 2, "  " * bool(grid.bands)
    rows = [
        [
            indent * (j == 0) + (c if len(c) <= _WIDEST_CELL else f"{c[:half]}...{c[3 - half :]}")
            for j, c in enumerate(row)
        ]
        for row in [grid.headings, *grid.rows]
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    head, *body = (
        "  ".join(
            (cell.ljust if j in grid.left else cell.rjust)(widths[j]) for j, cell in enumerate(row)
        ).rstrip()
        for row in rows
    )
    lines = [head, "  ".join("-" * width for width in widths)]
    for i, line in enumerate(body):
        lines += [grid.bands[i], line] if i in grid.bands else [line]
    return lines


def _markdown_line(text: str) -> str:
    """Nor may its start make a list or a rule."""
    return re.sub(r"^(\d*)([-+=.)])", r"\1\\\2", markdown_text(text).strip())


def to_markdown(document: Document, attachments: Attachments) -> str:
    parts = [f"# {markdown_text(clean(document.title))}"]
    for piece in pieces(document):
        match piece:
            case Heading(text, depth):
                parts.append(f"{'#' * (depth + 1)} {markdown_text(text)}")
            case str():
                parts.append(_markdown_line(piece))
            case Grid():
                parts += [f"**{markdown_text(piece.caption).strip()}**", _pipes(piece)]
                parts.append(_markdown_line(" ".join(piece.notes)))
            case Points(items, remark):
                parts.append("\n".join(f"- {_markdown_line(item)}" for item in items))
                parts.append(_markdown_line(remark))
            case Caution(label, items):
                parts += [f"> **{label}.** {markdown_text(item)}" for item in items]
            case Figures(pictures):
                for each in pictures:
                    caption = markdown_text(each.caption)
                    parts += [f"![{caption}]({quote(attachments.add(each))})", caption]
            case Code(lines) if re.search("<|```", "".join(lines)):  # safe in a lax renderer too
                parts.append("  \n".join(filter(None, map(_markdown_line, lines))))
            case Code(lines):
                parts.append("\n".join(["```", *lines, "```"]))
    return "\n\n".join(filter(None, parts)) + "\n"


def _pipes(grid: Grid) -> str:
    count = len(grid.headings)
    rows = [list(map(markdown_text, grid.headings))]
    rows.append([":--" if j in grid.left else "--:" for j in range(count)])
    for i, row in enumerate(grid.rows):
        if i in grid.bands:
            rows.append([f"*{markdown_text(grid.bands[i]).strip()}*", *[""] * (count - 1)])
        cells = (re.sub(r"^&lt;(?= 0\.001$)", "<", markdown_text(cell)) for cell in row)
        rows.append([f"**{c}**" if (i, j) in grid.strong else c for j, c in enumerate(cells)])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows) * bool(grid.rows)


def to_latex(document: Document, attachments: Attachments) -> str:
    title = latex_text(clean(document.title))
    parts = [_PREAMBLE, r"\begin{document}", rf"{{\LARGE {title}\par}}"]
    for piece in pieces(document):
        match piece:
            case Heading(text, depth):
                parts.append(rf"\{'sub' * (depth > 1)}section*{{{latex_text(text)}}}")
            case str():
                parts.append(latex_text(piece))
            case Grid():
                parts.append(_latex_table(piece))
            case Points(items, remark):
                lines = (rf"\item {latex_text(item)}" for item in items)
                parts.append("\n".join([r"\begin{itemize}", *lines, r"\end{itemize}"]))
                parts.append(latex_text(remark))
            case Caution(label, items):
                parts += [rf"\textbf{{{label}.}} {latex_text(item)}" for item in items]
            case Figures(pictures):
                parts.append("\n".join(_latex_figure(each, attachments) for each in pictures))
            case Code(lines):
                typed = "\n".join(latex_text(line).replace("-", "-{}") + r"\par" for line in lines)
                typed = typed.replace("'", r"\textquotesingle{}")
                parts.append(rf"{{\ttfamily\small\setlength{{\parskip}}{{0pt}}{typed}}}")
    return "\n\n".join(filter(None, [*parts, "\\end{document}\n"]))


def _latex_figure(picture: Picture, attachments: Attachments) -> str:
    return (
        rf"\begin{{minipage}}[t]{{{0.98 if is_wide(picture) else 0.48}\linewidth}}\footnotesize"
        r"\raggedright\includegraphics[width=\linewidth,height=0.8\textheight,keepaspectratio]"
        rf"{{{attachments.add(picture)}}}\par {latex_text(picture.caption)}\medskip\end{{minipage}}"
    )


def _latex_table(grid: Grid) -> str:
    def line(cells: list[str], i: int) -> str:
        texts = (latex_text(cell) for cell in cells)
        bold = (rf"\textbf{{{t}}}" if (i, j) in grid.strong else t for j, t in enumerate(texts))
        return " & ".join(bold) + r" \\"

    count, long = len(grid.headings), len(grid.rows) + len(grid.bands) > _ROWS_ON_A_PAGE
    kind, columns = "longtable" if long else "tabular", ("rl"[j in grid.left] for j in range(count))
    lines = [rf"\begin{{{kind}}}{{{''.join(columns)}}}", r"\toprule", line(grid.headings, -1)]
    lines.append(r"\midrule" + r"\endhead" * long)
    for i, row in enumerate(grid.rows):
        if i in grid.bands:
            lines.append(
                rf"\multicolumn{{{count}}}{{l}}{{\emph{{{latex_text(grid.bands[i])}}}}} \\"
            )
        lines.append(line(row, i))
    body = "\n".join([*lines, r"\bottomrule", rf"\end{{{kind}}}"])
    body = (rf"{{\footnotesize {body}}}" if long else rf"\fitted{{\small {body}}}") * bool(
        grid.rows
    )
    notes = rf"{{\footnotesize {latex_text(' '.join(grid.notes))}\par}}" * bool(grid.notes)
    return f"\\subsubsection*{{{latex_text(grid.caption)}}}\n{body}\n\n{notes}"


def to_json(document: Document) -> str:
    def of_table(table: Table) -> dict[str, Any]:
        rows = [
            {str(k): _plain(v) for k, v in row.items()} for row in table.frame.to_dict("records")
        ]
        return {"title": table.title, "rows": rows, "notes": table.notes}

    sections = {
        section.key: {
            "text": section.text,
            "tables": [of_table(table) for table in section.tables if isinstance(table, Table)],
        }
        for section in document.record or document.sections
    }
    head = {"format": JSON_FORMAT, "title": document.title, "warnings": document.warnings}
    content = head | document.facts | {"sections": sections}
    return json.dumps(content, indent=1, ensure_ascii=False, allow_nan=False, default=str) + "\n"


def _plain(value: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if not isinstance(value, float) or math.isfinite(value):
        return value
    return None if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
