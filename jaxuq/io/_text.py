"""From the bytes of a file to its text."""

import codecs
import contextlib
import os
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from ..errors import UQError

MAX_BYTES = 2**27
# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = "cp1250 cp1251 cp1253 cp1254 cp932 gb18030 cp949 cp950 mac_roman cp850".split()  # noqa: SIM905


def read_bytes(path: Path, limit: int = MAX_BYTES) -> bytes:
    try:
        with path.open("rb") as file:
            is_long = os.fstat(file.fileno()).st_size > limit
            raw = b"" if is_long else file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise UQError(f"Cannot read {path}: {getattr(error, 'strerror', error)}.") from None
    if is_long or len(raw) > limit:
        raise UQError(f"{path} is past the limit of {limit >> 20} MB.")
    return raw


def read_text(path: Path, limit: int) -> str:
    """The text of a file in UTF-8, UTF-16 or UTF-32, with plain line ends."""
    raw = read_bytes(path, limit)
    try:
        return _decode(raw, _unicode_form(raw))
    except UQError as error:
        raise UQError(f"{path}: {error}") from None


def decodings(raw: bytes, encoding: str | None) -> Iterator[str]:
    """What the text may be, the likeliest first.

    A code page cannot be told for sure, so the caller takes the first decoding in which it finds
    its headings. Digits are the same in all of them, so a wrong one cannot change a number.
    """
    form = encoding or _unicode_form(raw)
    try:
        text = _decode(raw, form)
    except UQError:
        if encoding or form != "utf-8" or b"\0" in raw:
            raise
    else:
        yield text
        return
    from charset_normalizer import from_bytes

    guesses = [match.encoding for match in from_bytes(raw[: 2**16])][:3]
    for page in dict.fromkeys(("cp1252", *guesses, *_CODE_PAGES)):
        with contextlib.suppress(UQError):
            yield _decode(raw, page)


def _unicode_form(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:4096]
    for start, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if head[start::2].count(0) > len(head) / 4:
            return encoding
    return "utf-8"


def _decode(raw: bytes, encoding: str) -> str:
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise UQError(f"encoding={encoding!r} is not known. Try 'cp1252' or 'utf-8'.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise UQError(f"line {line} is not {encoding} text. Save the file as UTF-8.") from None
    except (TypeError, ValueError):
        raise UQError(f"encoding={encoding!r} cannot read it. Try 'cp1252' or 'utf-8'.") from None
    text = text.replace("\ufeff", "").rstrip("\x1a\0").replace("\r\r\n", "\n")
    if "\0" in text:
        raise UQError("this is not a text file. Save it as UTF-8 text.")
    return unicodedata.normalize("NFC", text.replace("\r\n", "\n").replace("\r", "\n"))
