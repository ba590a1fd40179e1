"""The text inside binary data files, whose encoding is often not recorded."""

from __future__ import annotations

import codecs
import re

from ..._helpers.common import DataError, warn

LOSSLESS = "iso-8859-1"
"""The encoding that gives each byte a character, so that text read in it can be decoded again."""

# Western European text has accented letters among plain ones. Other alphabets come in runs.
_NOT_WESTERN = re.compile(r"\ufffd|[^\x00-\x7f]{3}|[a-zA-Z][³¹¿£¥¾][a-zA-Z]")


def looks_western(text: str) -> bool:
    """Whether text that was decoded as Windows-1252 seems to have been written in it."""
    return _NOT_WESTERN.search(text) is None


def _decoded(raw: bytes, encoding: str) -> str:
    """Decode some bytes. If a field of fixed width ends in the middle of a character, that character is left off."""
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        if error.end < len(raw) or raw[: error.start].isascii():
            raise
        return codecs.getincrementaldecoder(encoding)().decode(raw)


class Decoder:
    """Decodes one file's text: in the caller's encoding, or else the file's, UTF-8 or Western European."""

    def __init__(self, encoding: str | None, declared: str | None = None) -> None:
        self._encoding = encoding
        self._guesses = [declared, "utf-8"] if declared else ["utf-8"]
        self._warned = False

    def decode(self, raw: bytes) -> str:
        for encoding in [self._encoding] if self._encoding else self._guesses:
            try:
                return _decoded(raw, encoding)
            except (UnicodeDecodeError, LookupError):
                continue
        if self._encoding:
            raise DataError(
                f"The text {raw[:40]!r} is not in the encoding {self._encoding!r}. Pass the right encoding=."
            )
        text = raw.decode("cp1252", "replace")
        if not self._warned and not looks_western(text):
            self._warned = True
            warn(
                f"The file's text is not UTF-8, and as Western European it reads {text[:40]!r}. If that is wrong, pass "
                "its code page, such as encoding='cp1251'."
            )
        return text

    def redecode(self, value: object) -> object:
        """A value that was read in the `LOSSLESS` encoding, as it was meant."""
        return self.decode(value.encode(LOSSLESS)) if isinstance(value, str) and not value.isascii() else value
