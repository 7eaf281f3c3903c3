"""A report as one self-contained HTML file, with no script. Users' text is escaped."""

import base64
from html import escape
from importlib import resources

from pymcglm.documents.document import Document, Grid, Picture
from pymcglm.documents.formats import is_wide, png
from pymcglm.documents.layout import (
    Caution,
    Code,
    End,
    Figures,
    Heading,
    Piece,
    Points,
    clean,
    pieces,
)

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def to_html(document: Document) -> str:
    style = (resources.files(__package__) / "style.css").read_text(encoding="utf-8")
    every, title = list(pieces(document)), escape(clean(document.title))
    headings = (each for each in every if isinstance(each, Heading) and each.depth == 1)
    links = (f'<a href="#{escape(each.key)}">{escape(each.text)}</a>' for each in headings)
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{title}</title>\n<style>\n{style}</style>\n</head>\n<body>",
        f"<h1>{title}</h1>\n<nav>{' '.join(links)}</nav>",
        *map(_piece, every),
    ]
    return "\n".join([*lines, "</body>\n</html>\n"])


def _piece(piece: Piece) -> str:
    match piece:
        case Heading(text, depth, key, folded):
            title = f"<h{depth + 1}>{escape(text)}</h{depth + 1}>"
            place = f' id="{escape(key)}"' * (depth == 1)
            if folded:
                return f"<details{place}><summary>{title}</summary>"
            return f"<section{place}>\n{title}"
        case End(heading):
            return "</details>" if heading.folded else "</section>"
        case Grid():
            return _table(piece)
        case Points(items, remark):
            points = "".join(f"<li>{escape(item)}</li>" for item in items)
            note = f'<p class="note">{escape(remark)}</p>' * bool(remark)
            return f'<ul class="findings">{points}</ul>{note}'
        case Caution(label, items):
            texts = "".join(f"<p><strong>{label}.</strong> {escape(item)}</p>" for item in items)
            role = "alert" if label == "Warning" else "note"
            return f'<div class="{label.lower()}" role="{role}">{texts}</div>'
        case Figures(pictures):
            return f'<div class="pictures">{"".join(map(_figure, pictures))}</div>'
        case Code(lines):
            code = escape("\n".join(lines))
            return f"<pre><code>{code}</code></pre>"
    return f"<p>{escape(piece)}</p>"


def _figure(picture: Picture) -> str:
    caption, content = escape(picture.caption), base64.b64encode(png(picture)).decode()
    wide = ' class="wide"' * is_wide(picture)
    return (
        f'<figure{wide}><img alt="{caption}" '
        f'src="data:image/png;base64,{content}"><figcaption>{caption}</figcaption></figure>'
    )


def _table(grid: Grid) -> str:
    def cell(tag: str, text: str, j: int, strong: bool = False) -> str:
        kinds = ["words"] * (j in grid.left) + ["minor"] * (j in grid.minor)
        kinds += ["range"] * (j not in grid.left and " to " in text)
        longest = max(map(len, text.split() or [""]))
        kinds += ["long"] * (longest > 11 if tag == "th" else longest > 15 and j in grid.left)
        attributes = f' class="{" ".join(kinds)}"' * bool(kinds) + ' scope="col"' * (tag == "th")
        text = escape(text)
        return f"<{tag}{attributes}>{f'<strong>{text}</strong>' if strong else text}</{tag}>"

    lines = []
    for i, row in enumerate(grid.rows):
        if i in grid.bands:
            band = f'<th colspan="{len(row)}" scope="colgroup">{escape(grid.bands[i])}</th>'
            lines.append(f'<tr class="band">{band}</tr>')
        cells = (cell("td", text, j, (i, j) in grid.strong) for j, text in enumerate(row))
        lines.append(f"<tr>{''.join(cells)}</tr>")
    head = "".join(cell("th", text, j) for j, text in enumerate(grid.headings))
    caption, rows = escape(grid.caption), "\n".join(lines)
    body = (
        f'<div class="scroll" tabindex="0"><table aria-label="{caption}">'
        f"<thead><tr>{head}</tr></thead>\n<tbody>{rows}</tbody></table></div>"
    ) * bool(lines)
    body += f'<p class="note">{escape(" ".join(grid.notes))}</p>' * bool(grid.notes)
    if grid.folded:
        return (
            f'<details class="table"><summary class="caption">{caption}</summary>{body}</details>'
        )
    return f'<div class="table"><p class="caption">{caption}</p>{body}</div>'
