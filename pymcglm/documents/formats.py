"""A report as text, HTML, Markdown, LaTeX or JSON. Users' text is escaped in each."""

import base64
import hashlib
import io
import json
import math
import textwrap
from html import escape
from importlib import resources
from typing import Any
from urllib.parse import quote

from pymcglm.display.table import Table, latex_text, markdown_text, one_line
from pymcglm.documents.document import Document, Picture, Section

JSON_FORMAT = 1
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_PREAMBLE = r"""\documentclass[10pt,a4paper]{article}
\usepackage{iftex}
\ifPDFTeX\usepackage[T1]{fontenc}\usepackage{lmodern}\else\usepackage{fontspec}\fi
\usepackage[margin=1.6cm]{geometry}
\usepackage{booktabs,graphicx,longtable}
\setlength{\parindent}{0pt}\setlength{\parskip}{0.5em}\setlength{\tabcolsep}{4pt}
\setlength{\LTleft}{0pt}\setlength{\LTpre}{0pt}\setlength{\LTpost}{0pt}
\newsavebox{\wide}
\newcommand{\fitted}[1]{\sbox{\wide}{#1}%
\ifdim\wd\wide>\linewidth\resizebox{\linewidth}{!}{\usebox{\wide}}\else\usebox{\wide}\fi}
\raggedright"""
_ROWS_ON_A_PAGE = 45


def _png(picture: Picture) -> bytes:
    picture.figure.savefig(buffer := io.BytesIO(), format="png", dpi=150)
    return buffer.getvalue()


class Attachments:
    """The pictures of a Markdown or LaTeX report. A file is named by its content, so a new
    report never changes a picture of the old one."""

    def __init__(self, folder: str) -> None:
        self.folder = folder
        self.files: dict[str, bytes] = {}

    def add(self, picture: Picture) -> str:
        content = _png(picture)
        name = f"plot-{hashlib.sha256(content).hexdigest()[:12]}.png"
        self.files[name] = content
        return f"{self.folder}/{name}"


def to_text(document: Document) -> str:
    def wrapped(text: str) -> str:
        return textwrap.fill(one_line(text), 100)

    parts = [one_line(document.title), *(wrapped(f"WARNING: {each}") for each in document.warnings)]
    for section in (each for each in document.sections if each.key != "plots"):
        parts += [f"{section.title}\n{'=' * len(section.title)}", *map(wrapped, section.text)]
        parts += map(repr, section.tables)
    return "\n\n".join(parts) + "\n"


def to_html(document: Document) -> str:
    style = (resources.files(__package__) / "style.css").read_text(encoding="utf-8")
    links = (f'<a href="#{section.key}">{section.title}</a>' for section in document.sections)
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{escape(document.title)}</title>\n<style>\n{style}</style>\n</head>\n<body>",
        f"<h1>{escape(document.title)}</h1>\n<nav>{' '.join(links)}</nav>",
        *(f'<p class="warning" role="alert">{escape(each)}</p>' for each in document.warnings),
        *map(_html_section, document.sections),
    ]
    return "\n".join([*lines, "</body>\n</html>\n"])


def _by_response(table: Table) -> list[tuple[str, Table]]:
    """A column that repeats the response's name would push the p-values off a phone's screen."""
    if list(table.frame.columns[:1]) != ["response"] or table.frame["response"].hasnans:
        return [("", table)]
    groups = table.frame.groupby("response", sort=False)
    return [(str(name), Table(rows.drop(columns="response"), "")) for name, rows in groups]


def _html_section(section: Section) -> str:
    lines = [f'<section id="{section.key}">\n<h2>{section.title}</h2>']
    lines += [f"<p>{escape(text)}</p>" for text in section.text]
    for table in section.tables:
        lines.append(f"<h3>{escape(table.title)}</h3>")
        for response, part in _by_response(table):
            lines += [f"<h4>{escape(response)}</h4>"] * bool(response)
            lines.append(f'<div class="scroll" tabindex="0">{part._grid("unsafehtml")}</div>')
        lines += [f'<p class="note">{escape(" ".join(table.notes))}</p>'] * bool(table.notes)
    figures = [
        f'<figure><img alt="{escape(each.caption)}" src="data:image/png;base64,'
        f'{base64.b64encode(_png(each)).decode()}"><figcaption>{escape(each.caption)}</figcaption></figure>'
        for each in section.pictures
    ]
    lines += ['<div class="pictures">', *figures, "</div>"] * bool(figures)
    return "\n".join([*lines, "</section>"])


def to_markdown(document: Document, attachments: Attachments) -> str:
    parts = [f"# {markdown_text(document.title)}"]
    parts += [f"> **Warning.** {markdown_text(each)}" for each in document.warnings]
    for section in document.sections:
        parts += [f"## {section.title}", *map(markdown_text, section.text)]
        parts += [table.to_markdown() for table in section.tables]
        parts += [
            f"![{markdown_text(p.caption)}]({quote(attachments.add(p))})" for p in section.pictures
        ]
    return "\n\n".join(parts) + "\n"


def to_latex(document: Document, attachments: Attachments) -> str:
    parts = [_PREAMBLE, r"\begin{document}", rf"{{\LARGE {latex_text(document.title)}\par}}"]
    parts += [rf"\textbf{{Warning. {latex_text(each)}}}" for each in document.warnings]
    for section in document.sections:
        parts += [rf"\section*{{{section.title}}}", *map(latex_text, section.text)]
        parts += map(_latex_table, section.tables)
        parts.append(
            "\n".join(
                rf"\begin{{minipage}}[t]{{0.32\linewidth}}\footnotesize\raggedright\includegraphics"
                rf"[width=\linewidth,height=0.8\textheight,keepaspectratio]{{{attachments.add(each)}}}"
                rf"\par {latex_text(each.caption)}\medskip\end{{minipage}}"
                for each in section.pictures
            )
        )
    return "\n\n".join(filter(None, [*parts, "\\end{document}\n"]))


def _latex_table(table: Table) -> str:
    grid = table._booktabs()
    if len(table.frame) > _ROWS_ON_A_PAGE:
        grid = grid.replace("{tabular}", "{longtable}").replace(r"\midrule", r"\midrule\endhead", 1)
        grid = f"{{\\scriptsize {grid}}}"
    else:
        grid = f"\\fitted{{\\small {grid}}}"
    notes = rf"{{\footnotesize {latex_text(' '.join(table.notes))}\par}}"
    return f"\\subsection*{{\\normalsize {latex_text(table.title)}}}\n{grid}\n\n{notes}"


def to_json(document: Document) -> str:
    def of_table(table: Table) -> dict[str, Any]:
        rows = [
            {str(k): _plain(v) for k, v in row.items()} for row in table.frame.to_dict("records")
        ]
        return {"title": table.title, "rows": rows, "notes": table.notes}

    sections = {
        section.key: {"text": section.text, "tables": list(map(of_table, section.tables))}
        for section in document.sections
        if section.key != "plots"
    }
    head = {"format": JSON_FORMAT, "title": document.title, "warnings": document.warnings}
    content = head | document.facts | {"sections": sections}
    return json.dumps(content, indent=1, ensure_ascii=False, allow_nan=False, default=str) + "\n"


def _plain(value: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if not isinstance(value, float) or math.isfinite(value):
        return value
    return None if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
