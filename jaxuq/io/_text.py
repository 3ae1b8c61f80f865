"""From the bytes of a file to its text."""

import codecs
import unicodedata
from pathlib import Path

from .._errors import UQError

MAX_BYTES = 2**27
# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_text(path: Path, *, encoding: str | None = None, fallback: str | None = None) -> str:
    """The text of a file, with plain line ends.

    Without an `encoding`, a byte-order mark decides; then UTF-16 if every other byte is zero; then
    UTF-8; and if that fails, `fallback`.
    """
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise UQError(f"Cannot read {path}: {error.strerror}.") from None
    if len(raw) > MAX_BYTES:
        raise UQError(f"{path} is past the limit of {MAX_BYTES >> 20} MB.")
    if raw.startswith(_WORKBOOKS):
        raise UQError(f"{path} is a workbook or an archive. Save it as text, such as CSV.")
    try:
        text = raw.decode(encoding or _detect(raw))
    except LookupError:
        raise UQError(f"encoding={encoding!r} is not known. Try 'cp1252' or 'utf-8'.") from None
    except UnicodeDecodeError as error:
        if encoding or not fallback:
            line = raw.count(b"\n", 0, error.start) + 1
            raise UQError(
                f"{path}, line {line}: the text is not {error.encoding}. Save the file as UTF-8."
            ) from None
        text = raw.decode(fallback, errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\r\n", "\n")
    if "\0" in text:
        raise UQError(f"{path} is not a text file. Save it as UTF-8 text.")
    return unicodedata.normalize("NFC", text.replace("\r\n", "\n").replace("\r", "\n"))


def _detect(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:4096]
    for start, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if head[start::2].count(0) > len(head) / 4:
            return encoding
    return "utf-8"
