"""The objects of an R file, as rdata parses them.

rdata's own conversion takes the whole file at once, so one function or odd column refuses all of it, and it drops
columns of the same name and the attributes that give a column its meaning. Here an object is converted only on demand.
"""

from __future__ import annotations

import functools
import io
from collections.abc import Iterator
from typing import Any

import numpy as np
from rdata.parser import DEFAULT_ALTREP_MAP, CharFlags, RObject, RObjectInfo, RObjectType, parse_data
from rdata.parser._parser import BYTECODE_SPECIAL_SET, format_float_with_scipen, get_altrep_name
from rdata.parser._xdr import ParserXDR

from ..._helpers.types import Array
from .decoding import Decoder

_HAS_ATTRIBUTES = 1 << 9
_HAS_TAG = 1 << 10
_TYPE_AND_PARTS = 0x7FF
_NAMED_PAIR = RObjectType.LIST.value | _HAS_TAG
_IN_BYTECODE = frozenset(kind.value for kind in BYTECODE_SPECIAL_SET)
# R's codes for the types that rdata has no name for.
_BASE_NAMESPACE = 250
_PERSISTENT = 247
_PACKAGE = 248
_UNBOUND = 252
_KINDS = {
    RObjectType.LGL: "logical",
    RObjectType.INT: "integer",
    RObjectType.REAL: "double",
    RObjectType.STR: "character",
    RObjectType.VEC: "list",
    RObjectType.CPLX: "complex",
    RObjectType.RAW: "raw",
}


def _object(kind: RObjectType, value: object = None, tag: RObject | None = None) -> RObject:
    return RObject(RObjectInfo(kind, False, False, tag is not None, 0, 0), value, None, tag)


class _Parser(ParserXDR):
    """rdata's parser, which also passes over the types that it would refuse, and reads long workspaces."""

    file: io.BytesIO

    def _next_flags(self) -> int:
        """Peek at the integer of flags that begins the next object."""
        head = self.file.read(4)
        self.file.seek(-len(head), io.SEEK_CUR)
        return int.from_bytes(head, "big")

    def _named_pairs(self, references: list[RObject]) -> RObject:
        """A list of named values, read without a level of recursion for each."""
        pairs = []
        while self._next_flags() & _TYPE_AND_PARTS == _NAMED_PAIR:
            self.parse_int()
            tag = self.parse_R_object(references)
            pairs.append((tag, self.parse_R_object(references)))
        rest = self.parse_R_object(references)
        for tag, value in reversed(pairs):
            rest = _object(RObjectType.LIST, (value, rest), tag)
        return rest

    def parse_R_object(
        self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: Any = None
    ) -> RObject:
        """Read the next object. The bytes of a type that rdata would refuse are consumed here, and it gets the rest.

        R's format starts each object with an integer of flags, whose low byte is its type. Some types take a place in
        the list of references, by which later objects point back at them.
        """
        references = [] if reference_list is None else reference_list
        if info_int in _IN_BYTECODE:
            return super().parse_R_object(references, bytecode_rep_list, info_int)
        flags = self._next_flags()
        code = flags & 0xFF
        if flags & _TYPE_AND_PARTS == _NAMED_PAIR:
            return self._named_pairs(references)
        if code not in (
            RObjectType.RAW.value,
            RObjectType.WEAKREF.value,
            _BASE_NAMESPACE,
            _PERSISTENT,
            _PACKAGE,
            _UNBOUND,
        ):
            # Compiled code inside a constant numbers its own repeated parts.
            return super().parse_R_object(references)
        self.parse_int()
        skipped = _object(RObjectType.RAW if code == RObjectType.RAW.value else RObjectType.NIL)
        if code == RObjectType.RAW.value:
            skipped.value = self.parse_string(self.parse_int())
        if code in (_PERSISTENT, _PACKAGE):
            self.parse_int()
            self._parse_vector_value(references)
        if code in (_PERSISTENT, _PACKAGE, RObjectType.WEAKREF.value):
            references.append(skipped)
        if flags & _HAS_ATTRIBUTES:
            skipped.attributes = self.parse_R_object(references)
        return skipped


def _resolved(item: RObject) -> RObject:
    """The earlier object that a reference points to, or else the object itself."""
    return item.referenced_object if item.info.type is RObjectType.REF else item


class RValue:
    """One object of the file. Vectors that R stored in a compact form (ALTREP) are expanded when they are read."""

    def __init__(self, item: RObject, decoder: Decoder) -> None:
        self._item = _resolved(item)
        self._decoder = decoder
        self._attributes = self._item.attributes
        self._compact = b""
        if self._item.info.type is RObjectType.ALTREP:
            description, self._item, self._attributes = self._item.value
            self._compact = get_altrep_name(description)
            if self._compact.startswith(b"wrap_"):
                wrapped = RValue(self._item.value[0], decoder)
                self._item = wrapped._item
                self._compact = wrapped._compact

    def _text(self, item: RObject) -> str | None:
        """Decode one R string, by the encoding that its flags mark or else by the file's. NA is None."""
        if item.value is None:
            return None
        if item.info.gp & CharFlags.UTF8:
            return item.value.decode("utf-8", "replace")
        if item.info.gp & CharFlags.LATIN1:  # which R reads as Windows-1252
            return item.value.decode("cp1252", "replace")
        return self._decoder.decode(item.value)

    def _pairs(self, item: RObject | None) -> Iterator[tuple[str, RValue]]:
        """The names and values of a pairlist, the linked list in which R keeps attributes and workspaces."""
        while item is not None and item.info.type is RObjectType.LIST:
            name = None if item.tag is None else self._text(_resolved(item.tag).value)
            yield name or "", RValue(item.value[0], self._decoder)
            item = item.value[1]

    @functools.cached_property
    def attributes(self) -> dict[str, RValue]:
        return dict(self._pairs(self._attributes))

    def texts(self, attribute: str) -> list[Any]:
        """The strings of an attribute, or none if there is no such attribute."""
        stored = self.attributes.get(attribute)
        return stored.values().tolist() if stored is not None and stored.kind == "character" else []

    @property
    def kind(self) -> str:
        """R's `typeof`, for the types that can hold data."""
        if self._compact:
            kinds = {b"compact_intseq": "integer", b"compact_realseq": "double", b"deferred_string": "character"}
            return kinds.get(self._compact, "other")
        return _KINDS.get(self._item.info.type, "other")

    @property
    def size(self) -> int:
        if self.kind == "other":
            return 0
        if self._compact == b"deferred_string":
            return RValue(self._item.value[0], self._decoder).size
        return int(self._item.value[0]) if self._compact else len(self._item.value)

    def values(self) -> Array:
        """A vector's values: strings with None where missing, and numbers as floats if any is missing."""
        if self._compact == b"deferred_string":
            numbers = RValue(self._item.value[0], self._decoder).values()
            penalty = int(self._item.value[1].value[0])
            rounded = [float(f"{number:.15g}") for number in numbers]  # R writes 15 digits
            texts = [None if np.isnan(n) else format_float_with_scipen(n, penalty).decode() for n in rounded]
            return np.array(texts, object)
        if self._compact:  # rdata cuts a falling sequence short
            size, start, step = self._item.value
            return (start + step * np.arange(size)).astype(np.int64 if self.kind == "integer" else float)
        if self.kind == "character":
            return np.array([self._text(item) for item in self._item.value], object)
        values = self._item.value
        if np.ma.is_masked(values):
            return values.astype(float).filled(np.nan)
        if self.kind == "double":  # arithmetic on R's own NaN for a missing value makes NumPy warn
            return np.where(np.isnan(values), np.nan, values)
        return np.asarray(values, np.int64 if self.kind == "integer" else None)

    def bits(self) -> Array:
        """The bits of a vector of doubles, as integers."""
        return self._item.value.view(np.int64)

    def members(self) -> list[tuple[str, RValue]]:
        """The elements of a list or a workspace, each with its name, which may be empty or repeated."""
        if self.kind != "list":
            return [] if self._compact else list(self._pairs(self._item))
        names = self.texts("names") or [""] * self.size
        return [(name or "", RValue(item, self._decoder)) for name, item in zip(names, self._item.value, strict=True)]


def parse(raw: bytes, encoding: str | None) -> RValue:
    """The object of an .rds file, or the named objects of a workspace."""
    is_workspace = raw.startswith(b"RD")
    body = memoryview(raw)[len(b"RDX3\n") if is_workspace else 0 :]
    if body[:2] == b"X\n":
        parser = _Parser(body[2:], expand_altrep=False, altrep_constructor_dict=DEFAULT_ALTREP_MAP)
        parsed = parser.parse_all()
        parser.check_complete()
    else:
        parsed = parse_data(raw, expand_altrep=False, extension=".rda" if is_workspace else ".rds")
    return RValue(parsed.object, Decoder(encoding, parsed.extra.encoding))
