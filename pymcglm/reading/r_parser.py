"""R's stored objects. `rdata` parses them, and is taught here the kinds that stop it."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from rdata.parser import RObject, RObjectType
from rdata.parser._ascii import ParserASCII
from rdata.parser._binary import ParserBinary
from rdata.parser._parser import BYTECODE_SPECIAL_SET, parse_r_object_info
from rdata.parser._xdr import ParserXDR

from pymcglm.design.values import level_label
from pymcglm.reading.packed import check_cells

# The codes are those of "R Internals", on serialization formats.
_LIST, _WEAK_REFERENCE, _RAW, _NULL = 2, 23, 24, 254
_BY_NAME, _WITHOUT_CONTENT = (247, 248), (250, 252)
_HAS_ATTRIBUTES, _HAS_TAG, _LATIN_1 = 1 << 9, 1 << 10, 1 << 2
_IN_BYTE_CODE = {kind.value for kind in BYTECODE_SPECIAL_SET}


class _Tolerant:
    _ahead: int | None = None

    def parse_int(self) -> int:
        ahead, self._ahead = self._ahead, None
        return super().parse_int() if ahead is None else ahead  # type: ignore[misc]

    def parse_R_object(
        self: Any,
        reference_list: Any = None,
        bytecode_rep_list: Any = None,
        info_int: int | None = None,
    ) -> RObject:
        seen = [] if reference_list is None else reference_list
        parse = super().parse_R_object  # type: ignore[misc]
        if info_int in _IN_BYTE_CODE:  # where it reads a list with attributes only as a call
            return parse(seen, bytecode_rep_list, 240 if info_int == 239 else info_int)
        flags = self.parse_int()
        kind, other = flags & 255, RObject(parse_r_object_info(_NULL), None, None)
        if kind == _LIST:  # in a loop, as a workspace may hold more objects than Python can recurse
            last = other
            while flags & 255 == _LIST:
                attributes = self.parse_R_object(seen) if flags & _HAS_ATTRIBUTES else None
                tag = self.parse_R_object(seen) if flags & _HAS_TAG else None
                cell = RObject(
                    parse_r_object_info(flags), [self.parse_R_object(seen)], attributes, tag
                )
                last.value, last = [*(last.value or ()), cell], cell
                flags = self.parse_int()
            self._ahead = flags
            last.value.append(self.parse_R_object(seen))
            return other.value[0]
        if kind == _RAW:
            self._parse_array(np.uint8)
        elif kind in _BY_NAME:
            self.parse_int()
            self._parse_vector_value(seen)
        elif kind != _WEAK_REFERENCE and kind not in _WITHOUT_CONTENT:
            self._ahead = flags
            return parse(seen)
        seen += [other] * (kind in (_WEAK_REFERENCE, *_BY_NAME))
        if flags & _HAS_ATTRIBUTES:
            self.parse_R_object(seen)
        return other


def parse(content: bytes) -> "Object":
    start = re.match(rb"(?:RD[XAB]\d\r?\n)?([XAB])\r?\n", content)
    if not start:
        raise ValueError("it does not begin as R's files do")
    base = {b"X": ParserXDR, b"A": ParserASCII, b"B": ParserBinary}[start[1]]
    parser = type("Parser", (_Tolerant, base), {})(
        memoryview(content)[start.end() :], expand_altrep=False, altrep_constructor_dict={}
    )
    found = parser.parse_all()
    parser.check_complete()
    return Object(found.object, found.extra.encoding)


class Object:
    """One of R's objects. Nothing in it is converted until it is asked for."""

    def __init__(self, parsed: RObject, encoding: str | None) -> None:
        self.parsed, self.encoding = parsed.referenced_object or parsed, encoding
        self.kind = self.parsed.info.type

    def _inner(self, parsed: RObject) -> "Object":
        return Object(parsed, self.encoding)

    def pairs(self) -> Iterator[tuple[Any, "Object"]]:
        rest = self
        while rest.kind == RObjectType.LIST:
            tag, (first, others) = rest.parsed.tag, rest.parsed.value
            yield tag and self._text(self._inner(tag).parsed.value), self._inner(first)
            rest = self._inner(others)

    def attributes(self) -> dict[str, "Object"]:
        own = self.parsed.value[2] if self.kind == RObjectType.ALTREP else self.parsed.attributes
        return dict(self._inner(own).pairs()) if own else {}

    def get(self, name: str) -> list[Any]:
        """An attribute's values; none if it is absent."""
        own = self.attributes().get(name)
        values = None if own is None else own.values()
        return [] if values is None else list(values)

    def values(self) -> Any:
        """An array of numbers, a list of texts or of objects, or None."""
        value = self.parsed.value
        if self.kind == RObjectType.STR:
            return [self._text(each) for each in value]
        if self.kind == RObjectType.VEC:
            return [self._inner(each) for each in value]
        if self.kind in (RObjectType.LGL, RObjectType.INT, RObjectType.REAL):
            return value
        if self.kind != RObjectType.ALTREP:
            return None
        form = self._text(next(self._inner(value[0]).pairs())[1].parsed.value) or ""
        if form.startswith("compact_"):
            count, first, step = value[1].value
            check_cells(int(count), 1)
            return (first + step * np.arange(count)).astype(np.int32 if "int" in form else float)
        inner = self._inner(value[1].value[0]) if form.startswith(("wrap_", "deferred_")) else None
        if inner and form == "deferred_string":
            numbers = np.ma.masked_invalid(inner.values()).tolist()
            return [None if each is None else level_label(each) for each in numbers]
        return inner and inner.values()

    def _text(self, letters: RObject) -> str | None:
        if letters.value is None:
            return None
        for encoding in ["utf-8", self.encoding] * (not letters.info.gp & _LATIN_1):
            try:
                return str(letters.value, encoding or "cp1252")
            except (UnicodeError, LookupError):
                continue
        return str(letters.value, "cp1252", "replace")
