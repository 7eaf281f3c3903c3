"""A report as a Word file, with real tables and captions that Word can refer to."""

import copy
import datetime
import io
import re
from typing import Any

import docx
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Cm, Pt, RGBColor
from docx.table import _Cell

from pymcglm.documents.document import Document, Grid, Picture
from pymcglm.documents.formats import is_wide, png
from pymcglm.documents.layout import Caution, Code, Figures, Heading, Points, clean, pieces

_TEXT_WIDTH = 17.0  # cm, on A4
_LETTER, _PADDING = 0.2, 0.5  # cm, in a table
_ROWS_KEPT_TOGETHER = 25
_MOST_COLUMNS = 63  # Word opens no wider table
_INK = RGBColor(0x1F, 0x29, 0x33)


def to_word(document: Document) -> bytes:
    file = _blank(title := clean(document.title))
    file.add_paragraph(title, "Title")
    for piece in pieces(document):
        match piece:
            case Heading(text, depth):
                file.add_heading(text, depth)
            case str():
                file.add_paragraph(piece)
            case Grid():
                _caption(file, piece.caption).paragraph_format.keep_with_next = True
                for start in range(1, max(len(piece.headings), 2), _MOST_COLUMNS - 1):
                    others = range(start, min(start + _MOST_COLUMNS - 1, len(piece.headings)))
                    if piece.rows:
                        _table(file, piece, [0, *others])
                    file.add_paragraph(" ".join(piece.notes), "Note")
            case Points(items, remark):
                for item in items:
                    file.add_paragraph(item, "List Bullet")
                if remark:
                    file.add_paragraph(remark, "Note")
            case Caution(label, items):
                for item in items:
                    paragraph = file.add_paragraph()
                    paragraph.add_run(f"{label}. ").bold = True
                    paragraph.add_run(item)
            case Figures(pictures):
                for picture in pictures:
                    _figure(file, picture)
            case Code(lines):
                file.add_paragraph("\n".join(lines), "Code")
    file.save(buffer := io.BytesIO())
    return buffer.getvalue()


def _element(tag: str, **attributes: str) -> Any:
    return OxmlElement(f"w:{tag}", {qn(f"w:{name}"): value for name, value in attributes.items()})


def _blank(title: str) -> Any:
    file: Any = docx.Document()
    facts, page = file.core_properties, file.sections[0]
    facts.title, facts.author, facts.comments = title[:255], "", ""
    facts.created = facts.modified = datetime.datetime.now(datetime.UTC).replace(tzinfo=None)
    page.page_width, page.page_height = Cm(21), Cm(29.7)
    page.left_margin = page.right_margin = page.top_margin = page.bottom_margin = Cm(2)
    for name in ("Note", "Code", "Cell", "Number"):
        file.styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH).base_style = file.styles["Normal"]
    sizes = {  # of the letters, and of the space before and after
        "Normal": (10.5, 0, 6),
        "Title": (18, 0, 8),
        "Heading 1": (14, 14, 4),
        "Heading 2": (11.5, 10, 3),
        "Caption": (9.5, 6, 4),
        "Note": (8.5, 3, 8),
        "Code": (8.5, 0, 6),
        "Cell": (9, 1, 1),
        "Number": (9, 1, 1),
    }
    for name, (size, before, after) in sizes.items():
        font, spacing = file.styles[name].font, file.styles[name].paragraph_format
        font.size, font.color.rgb = Pt(size), _INK
        font.name = "Courier New" if name == "Code" else "Calibri"
        spacing.space_before, spacing.space_after, spacing.line_spacing = Pt(before), Pt(after), 1
    file.styles["Number"].paragraph_format.alignment = WD_ALIGN_PARAGRAPH.RIGHT
    footer = page.footer.paragraphs[0]
    footer.alignment = WD_ALIGN_PARAGRAPH.CENTER
    _field(footer, "PAGE", "1")
    return file


def _field(paragraph: Any, instruction: str, shown: str) -> None:
    field = _element("fldSimple", instr=instruction)
    field.append(paragraph.add_run(shown)._r)
    paragraph._p.append(field)


def _caption(file: Any, caption: str) -> Any:
    kind, number, rest = re.split(r" (\d+)", caption, maxsplit=1)
    paragraph = file.add_paragraph(f"{kind} ", "Caption")
    _field(paragraph, f"SEQ {kind} \\* ARABIC", number)
    paragraph.add_run(rest).bold = kind == "Table"
    return paragraph


def _figure(file: Any, picture: Picture) -> None:
    paragraph = file.add_paragraph()
    paragraph.paragraph_format.keep_with_next = True
    width = Cm(_TEXT_WIDTH if is_wide(picture) else 9.5)
    shape = paragraph.add_run().add_picture(io.BytesIO(png(picture)), width)
    shape._inline.docPr.set("descr", picture.caption)
    _caption(file, picture.caption)


def _widths(grid: Grid, columns: list[int]) -> list[float]:
    """Numbers get the room that they need, and words share the rest."""
    letters = [
        max(
            min(max(len(row[j]) for row in grid.rows), 45),
            min(max(map(len, grid.headings[j].split() or [""])) + 1, 20),
        )
        for j in columns
    ]
    widths = [_LETTER * count + _PADDING for count in letters]
    words = sum(width for j, width in zip(columns, widths, strict=True) if j in grid.left)
    shrink = min(max((_TEXT_WIDTH - sum(widths) + words) / max(words, 1), 0.4), 1)
    widths = [w * (shrink if j in grid.left else 1) for j, w in zip(columns, widths, strict=True)]
    total = min(max(sum(widths), 9), _TEXT_WIDTH)
    return [width * total / sum(widths) for width in widths]


def _rule(cell: Any, side: str) -> None:
    borders = _element("tcBorders")
    borders.append(_element(side, val="single", sz="4", color="1F2933"))
    cell._tc.get_or_add_tcPr().append(borders)


def _table(file: Any, grid: Grid, columns: list[int]) -> None:
    table = file.add_table(1, len(columns))
    table.autofit = False
    borders = _element("tblBorders")
    borders.extend(
        _element(side, val="single", sz="8", color="1F2933") for side in ("top", "bottom")
    )
    table._tbl.tblPr.find(qn("w:tblLayout")).addprevious(borders)
    head, together = table.rows[0], len(grid.rows) <= _ROWS_KEPT_TOGETHER
    for j, cell, column, width in zip(
        columns, head.cells, table.columns, _widths(grid, columns), strict=True
    ):
        cell.width = column.width = Cm(width)
        cell.paragraphs[0].style = "Cell" if j in grid.left else "Number"
        cell.paragraphs[0].paragraph_format.keep_with_next = together
    head._tr.get_or_add_trPr().append(_element("cantSplit"))
    blank = copy.deepcopy(head._tr)  # to copy a row is many times as quick as to add one

    def add_row() -> list[Any]:
        table._tbl.append(row := copy.deepcopy(blank))
        return [_Cell(each, table) for each in row.tc_lst]

    head._tr.trPr.append(_element("tblHeader"))
    for j, cell in zip(columns, head.cells, strict=True):
        cell.paragraphs[0].add_run(grid.headings[j]).bold = True
        cell.paragraphs[0].paragraph_format.keep_with_next = True
        _rule(cell, "bottom")
    for i, row in enumerate(grid.rows):
        if i in grid.bands:
            first, *rest = add_row()
            for cell in rest:
                first.width += cell.width
                cell._tc.getparent().remove(cell._tc)
            first._tc.grid_span = len(columns)
            paragraph = first.paragraphs[0]
            paragraph.style, paragraph.paragraph_format.keep_with_next = "Cell", True
            paragraph.add_run(grid.bands[i]).italic = True
        for j, cell in zip(columns, add_row(), strict=True):
            run = cell.paragraphs[0].add_run(row[j])
            if (i, j) in grid.strong:
                run.bold = True
