"""What calamine leaves out of a sheet: errors, formulas without a value, long integers and hidden
rows. It also fills in the whole rectangle of a sheet, so that is measured first."""

import io
import re
import zipfile
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

from pymcglm._errors import InputError
from pymcglm.reading.columns import NOT_CALCULATED
from pymcglm.reading.packed import check_cells

MOST_CELLS = 50_000_000
Place = tuple[int, int]  # a row and a column, from 0
_CELL = rb'<c (?=[^>]*\br="([A-Z]+)(\d+)")'


@dataclass
class Marks:
    filled: bool = False
    cells: dict[Place, Any] = field(default_factory=dict)  # to take in place of calamine's
    hidden: set[int] = field(default_factory=set)
    merged: list[tuple[Place, Place]] = field(default_factory=list)


def _place(letters: bytes, row: bytes) -> Place:
    return int(row) - 1, sum((c - 64) * 26**k for k, c in enumerate(reversed(letters))) - 1


def of_xlsx(archive: zipfile.ZipFile, wanted: str | None) -> dict[str, Marks]:
    parts = {name.replace("\\", "/").lower(): name for name in archive.namelist()}
    book = archive.read(parts["xl/workbook.xml"])
    links = ElementTree.fromstring(archive.read(parts["xl/_rels/workbook.xml.rels"]))
    targets = {link.get("Id"): link.get("Target", "").lower() for link in links}
    # A program that writes formulas but cannot calculate them asks for that, and stores zeros.
    asks, found = re.search(rb'fullCalcOnLoad="(1|true)"', book), {}
    for sheet in ElementTree.fromstring(book).iterfind("{*}sheets/{*}sheet"):
        target = next((targets.get(v, "") for k, v in sheet.items() if k.endswith("}id")), "")
        part = parts.get(target[1:] if target.startswith("/") else f"xl/{target}")
        xml, name = archive.read(part) if part else b"", sheet.get("name", "")
        if prefix := re.search(rb"<(\w+:)worksheet", xml[:1000]):
            xml = xml.replace(b"<" + prefix[1], b"<").replace(b"</" + prefix[1], b"</")
        found[name] = Marks(bool(re.search(rb"<(v|t|t [^>]*)>[^<]", xml)))
        if wanted in (None, name):
            _mark_xlsx(found[name], xml, bool(asks))
    return found


def _mark_xlsx(marks: Marks, xml: bytes, asks_for_calculation: bool) -> None:
    last = max(xml.rfind(b"</v>"), xml.rfind(b"</is>"))
    row = re.match(rb'<row[^>]*\br="(\d+)"', xml[xml.rfind(b"<row", 0, last) :])
    letters = set(re.findall(rb'<c r="([A-Z]+)\d+"[^>]*[^/>]?(?<!/)><[vif]', xml)) or {b"A"}
    width = max(_place(each, b"1")[1] for each in letters) + 1
    check_cells(int(row[1]) if row else 0, width, MOST_CELLS)
    hidden = re.findall(rb'<row (?=[^>]*\bhidden="[1t])[^>]*\br="(\d+)"', xml)
    marks.hidden, formulas = {int(row) - 1 for row in hidden}, {}
    for found in re.finditer(rb' t="e"|<f[ >/]|<v>-?\d{16,}<', xml):
        start = xml.rfind(b"<c ", 0, found.start() + 3)
        if start < 0 or not (cell := re.match(_CELL, own := xml[start : xml.find(b"</c>", start)])):
            continue
        place, value = _place(*cell.groups()), re.search(rb"<v[^>]*>([^<]+)", own)
        if b"<f" in own and (value or b't="str"' not in own or b"<v" not in own):
            formulas[place] = value and value[1]
        if value and b't="e"' in own:
            marks.cells[place] = value[1].decode()
        elif value and found[0].startswith(b"<v") and not re.search(rb't="s', own):
            marks.cells[place] = int(value[1])
    zeros = asks_for_calculation and set(formulas.values()) <= {None, b"0"}
    marks.cells |= {place: NOT_CALCULATED for place, own in formulas.items() if zeros or not own}


def of_xls(content: bytes) -> dict[str, Marks]:
    import xlrd

    try:
        book = xlrd.open_workbook(
            None, io.StringIO(), file_contents=content, formatting_info=True, ragged_rows=True
        )
    except xlrd.XLRDError as error:
        if "encrypted" in str(error):
            raise InputError("It is protected by a password. Save a copy without one.") from None
        raise
    found = {}
    for sheet in book.sheets():
        kinds = {(r, c): k for r in range(sheet.nrows) for c, k in enumerate(sheet.row_types(r))}
        errors = (place for place, kind in kinds.items() if kind == xlrd.XL_CELL_ERROR)
        found[sheet.name] = Marks(
            not set(kinds.values()) <= {xlrd.XL_CELL_EMPTY, xlrd.XL_CELL_BLANK},
            {place: xlrd.error_text_from_code[sheet.cell_value(*place)] for place in errors},
            {row for row, about in sheet.rowinfo_map.items() if about.hidden},
        )
    return found


def of_ods(archive: zipfile.ZipFile) -> dict[str, Marks]:
    def about(node: ElementTree.Element) -> dict[str, str]:
        return {key.rpartition("}")[2]: value for key, value in node.items()}

    if b"encryption-data" in archive.read("META-INF/manifest.xml"):
        raise InputError("It is protected by a password. Save a copy without one.")
    found, marks, row, width = {}, Marks(), 0, 0
    for _, node in ElementTree.iterparse(archive.open("content.xml")):
        if node.tag.endswith("}table"):
            found[about(node)["name"]], marks, row, width = marks, Marks(), 0, 0
        if not node.tag.endswith("}table-row"):
            continue
        rows, column = range(row, row + int(about(node).get("number-rows-repeated", 1))), 0
        for cell in node:
            own, text = about(cell), "".join(cell.itertext()).strip()
            columns = range(column, column := column + int(own.get("number-columns-repeated", 1)))
            if not (text or "value-type" in own or "formula" in own):
                continue
            marks.filled, width = True, max(width, column)
            check_cells(rows.stop, width, MOST_CELLS)
            marks.hidden.update(rows if "visibility" in about(node) else ())
            if "formula" in own and (
                re.match("#|Err:", text) or not (text or len(cell) or "value-type" in own)
            ):
                marks.cells |= {(r, c): text or NOT_CALCULATED for r in rows for c in columns}
            if (tall := int(own.get("number-rows-spanned", 1))) > 1:
                right = columns[0] + int(own.get("number-columns-spanned", 1)) - 1
                marks.merged.append(((row, columns[0]), (row + tall - 1, right)))
        row = rows.stop
        node.clear()
    return found
