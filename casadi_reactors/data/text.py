"""Text files as people save them."""

import codecs
import contextlib
import re
from pathlib import Path

from ..errors import InputError, warn

# UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = [*(f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 932, 949, 950)), "gb18030", "cp850"]
_BYTES_INSPECTED = 20_000
_UNREADABLE = "\ufffd"
_REMEDY = "To be sure, save the file as UTF-8 or, for a table, give encoding= to read_table."


def read_bytes(path: Path, most_bytes: int) -> bytes:
    """The content of a file, which is refused unread if it is larger than ``most_bytes``."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder, not a file.")
        if not path.is_file():
            raise InputError(f"There is no file {path}.")
        if (size := path.stat().st_size) > most_bytes:
            raise InputError(f"{path} has {size / 1e6:.1f} MB; the limit is {most_bytes / 1e6:g} MB.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def decode(content: bytes, path: Path, encoding: str | None = None) -> str:
    """UTF-8, UTF-16 or UTF-32, or else a Windows code page. Every line ends in a line feed."""
    encoding = encoding or _wide_or_marked(content)
    try:
        text = content.decode(encoding) if encoding else _unmarked(content, path)
    except UnicodeError:
        raise InputError(
            f"{path} is not text in {encoding or 'a known encoding'}. Save it as UTF-8."
        ) from None
    except LookupError:
        raise InputError(f"The encoding {encoding!r} is not known. Write it like 'cp1252'.") from None
    return _with_line_feeds(text.lstrip("\ufeff"))


def _with_line_feeds(text: str) -> str:
    if "\r" not in text:
        return text
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _wide_or_marked(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # In UTF-16 the high byte of each digit and Latin letter is zero.
    head = content[:200]
    if 4 * head.count(0) > len(head):
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def _unmarked(content: bytes, path: Path) -> str:
    """Anything but clean UTF-8 or Western text is a guess, and says so."""
    with contextlib.suppress(UnicodeError):
        return content.decode()
    text = content.decode(errors="replace")
    if 2 * text.count(_UNREADABLE) <= len(text) - len(text.encode("ascii", errors="ignore")):
        line = text.count("\n", 0, text.index(_UNREADABLE)) + 1
        warn(f"{path} seems to be UTF-8, but bytes in line {line} are not. {_REMEDY}")
        return text
    # Western text has its accents and symbols one or two at a time; other scripts fill whole words.
    if not re.search(rb"[\x80-\xff]{4}", content[:_BYTES_INSPECTED]):
        with contextlib.suppress(UnicodeError):
            return content.decode("cp1252")
    for page in _detected_code_pages(content):
        with contextlib.suppress(UnicodeError):
            return _guessed(content, page, path)
    return _guessed(content, "cp1252", path)


def _guessed(content: bytes, page: str, path: Path) -> str:
    text = content.decode(page)
    sample = next(line for line in text.splitlines() if not line.isascii())
    warn(f"The encoding of {path} is guessed to be {page}, which gives {sample[:40]!r}. {_REMEDY}")
    return text


def _detected_code_pages(content: bytes) -> list[str]:
    from charset_normalizer import from_bytes

    words = re.findall(rb"[^\n,;\t]*[\x80-\xff][^\n,;\t]*", content[:_BYTES_INSPECTED])
    return [match.encoding for match in from_bytes(b" ".join(words), cp_isolation=_CODE_PAGES)]
