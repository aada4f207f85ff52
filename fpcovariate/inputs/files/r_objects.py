"""The objects in an R file, through rdata's parser. No R code is run.

Nothing is converted until it is asked for, so an object that is not used cannot fail.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fpcovariate.inputs.files.decoding import column_text, decode
from fpcovariate.inputs.files.formats import check_shape

_START = re.compile(rb"(RD[AX][23]\r?\n)?([AX]?)\r?\n?")
# R's numbers for its types.
_PAIR, _WEAK_REFERENCE, _RAW, _PAIR_WITH_ATTRIBUTES, _CALL_WITH_ATTRIBUTES = 2, 23, 24, 239, 240
_NAMED_ENVIRONMENTS, _CONSTANTS, _NULL = (247, 248, 249), (250, 252), 254
_IN_BYTE_CODE = (_PAIR, 6, 21, _PAIR_WITH_ATTRIBUTES, _CALL_WITH_ATTRIBUTES, 243, 244)
_HAS_ATTRIBUTES, _LATIN1, _UTF8 = 1 << 9, 1 << 2, 1 << 3


@dataclass(frozen=True, eq=False)
class RObject:
    """A node of rdata's tree, and the code pages to try for text that R has not marked."""

    node: Any
    encodings: tuple[str | None, ...]

    @cached_property
    def attributes(self) -> dict[str, RObject]:
        pair, found = self.node.value[2] if self._deferred else self.node.attributes, {}
        while pair is not None and pair.tag is not None:
            found[self.symbol(pair.tag)] = replace(self, node=pair.value[0])
            pair = pair.value[1]
        return found

    def get(self, attribute: str, name: str | None = None) -> list[Any]:
        """An attribute's values; none if it is absent."""
        return (
            self.attributes[attribute].values(name).tolist() if attribute in self.attributes else []
        )

    def symbol(self, node: Any) -> str:
        return self._text((node.referenced_object or node).value, None) or ""

    @property
    def _deferred(self) -> str | None:
        """The kind of recipe, if R stored one in place of the values, as for 1:1000."""
        return self.symbol(self.node.value[0].value[0]) if self.type == "ALTREP" else None

    @property
    def type(self) -> str:
        return self.node.info.type.name

    def members(self) -> list[RObject]:
        """The members of a list; none if this is no list."""
        if self._deferred == "wrap_list":
            return replace(self, node=self.node.value[1].value[0]).members()
        return [replace(self, node=node) for node in self.node.value] if self.type == "VEC" else []

    def values(self, name: str | None = None) -> pd.Series:
        """A plain vector, with NA as missing. Text of the column `name` must be decodable."""
        stored = self.node.value
        if recipe := self._deferred:
            if recipe.startswith("compact_"):
                length, start, step = stored[1].value
                check_shape(int(length), 1)
                numbers = pd.Series(start + step * np.arange(length))
                return numbers.astype(np.int64) if recipe == "compact_intseq" else numbers
            if recipe.startswith("wrap_"):
                return replace(self, node=stored[1].value[0]).values(name)
            if recipe == "deferred_string":
                numbers = replace(self, node=stored[1].value[0]).values()
                return numbers.astype(object).map(_as_character, na_action="ignore")
        elif self.type == "STR":
            return pd.Series([self._text(node, name) for node in stored], dtype=object)
        elif self.type == "REAL":
            return pd.Series(stored)
        elif self.type in ("INT", "LGL"):
            values = pd.Series(np.ma.getdata(stored))
            if np.ma.is_masked(stored):
                values = values.convert_dtypes().mask(stored.mask)
            return values
        raise ValueError("it holds neither numbers nor text")

    def _text(self, node: Any, name: str | None) -> str | None:
        if node.value is None:
            return None
        if node.value.isascii():
            return node.value.decode()
        # R takes text that is marked as Latin-1 to be in Windows' superset of it.
        marks = ("cp1252", "latin-1") if node.info.gp & _LATIN1 else ()
        encodings = (*marks, *("utf-8",) * bool(node.info.gp & _UTF8), *self.encodings)
        return column_text(node.value, encodings, name) if name else decode(node.value, encodings)


def _as_character(number: float) -> str:
    """R keeps every digit of a whole number, so long ids stay apart."""
    return format(number, ".0f" if float(number).is_integer() else ".15g")


def read_objects(data: bytes, encoding: str | None) -> dict[str, RObject]:
    """An rda file's objects by name, or an rds file's one object under the name ""."""
    start = _START.match(data)
    assert start is not None
    parser, known = _parser(start[2], memoryview(data)[start.end() :]), list[Any]()
    recorded = parser.parse_extra_info(parser.parse_versions()).encoding
    empty = RObject(None, (recorded, encoding) if recorded else (encoding,))
    if not start[1]:
        return {"": replace(empty, node=parser.parse_R_object(known))}
    objects = {}
    # rdata would recurse once for each object, which a large workspace does not allow.
    while parser.parse_int() & 0xFF == _PAIR:
        name = empty.symbol(parser.parse_R_object(known))
        objects[name] = replace(empty, node=parser.parse_R_object(known))
    return objects


def _parser(form: bytes, data: memoryview) -> Any:
    import rdata.parser._ascii
    import rdata.parser._xdr

    base: Any = rdata.parser._xdr.ParserXDR if form == b"X" else rdata.parser._ascii.ParserASCII

    class Parser(base):
        """Steps over the types at which rdata stops. Most fitted models hold some."""

        unread: int | None = None

        def parse_int(self) -> int:
            number, self.unread = self.unread, None
            return super().parse_int() if number is None else number

        def parse_R_object(self, known: list[Any], shared: Any = None, info_int: Any = None) -> Any:
            if info_int in _IN_BYTE_CODE:
                alike = _CALL_WITH_ATTRIBUTES if info_int == _PAIR_WITH_ATTRIBUTES else info_int
                return super().parse_R_object(known, shared, alike)
            flags = self.parse_int()
            kind = flags & 0xFF
            if kind == _RAW and form == b"X":
                self.parse_string(self.parse_int())
            elif kind == _RAW:
                for _ in range(self.parse_int()):
                    self._readline()
            elif kind in _NAMED_ENVIRONMENTS:
                self.parse_int()
                for _ in range(self.parse_int()):
                    self.parse_R_object(known)
            elif kind not in (*_CONSTANTS, _WEAK_REFERENCE):
                self.unread = flags
                return super().parse_R_object(known)
            # What is skipped stands as NULL, also for later references to it.
            self.unread = _NULL
            node = super().parse_R_object(known)
            if kind in (*_NAMED_ENVIRONMENTS, _WEAK_REFERENCE):
                known.append(node)
            if flags & _HAS_ATTRIBUTES:
                self.parse_R_object(known)
            return node

    return Parser(data, expand_altrep=False, altrep_constructor_dict={})
