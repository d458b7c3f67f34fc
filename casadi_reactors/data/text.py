"""Text files as people save them."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

from ..errors import InputError

# UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp932",
    "cp949",
    "cp950",
    "gb18030",
    "cp850",
]
_BYTES_INSPECTED = 20_000


def read_bytes(path: Path, most_bytes: int) -> bytes:
    """The content of a file, which is refused unread if it is larger than ``most_bytes``."""
    try:
        if not path.is_file():
            raise InputError(
                f"{path} is a folder, not a file." if path.is_dir() else f"There is no file {path}."
            )
        if (size := path.stat().st_size) > most_bytes:
            raise InputError(f"{path} has {size / 1e6:.1f} MB; the limit is {most_bytes / 1e6:g} MB.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def decode(content: bytes, path: Path, encoding: str | None = None) -> str:
    """UTF-8, UTF-16 or UTF-32, or else a Windows code page. Every line ends in a line feed."""
    for candidate in [encoding] if encoding else _likely_encodings(content):
        try:
            return _with_line_feeds(content.decode(candidate).lstrip("\ufeff"))
        except UnicodeError:
            continue
        except LookupError:
            raise InputError(f"The encoding {encoding!r} is not known. Write it like 'cp1252'.") from None
    raise InputError(f"{path} is not text in {encoding or 'a known encoding'}. Save it as UTF-8.")


def _with_line_feeds(text: str) -> str:
    if "\r" not in text:
        return text
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _likely_encodings(content: bytes) -> Iterator[str]:
    if marked := next((name for mark, name in _MARKS if content.startswith(mark)), None):
        yield marked
    elif 4 * content[:200].count(0) > len(content[:200]):
        yield "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
    else:
        yield "utf-8"
        # Western text has its accents and symbols one or two at a time; other scripts fill whole words.
        if not re.search(rb"[\x80-\xff]{4}", content[:_BYTES_INSPECTED]):
            yield "cp1252"
        yield from _detected_code_pages(content)
        yield "cp1252"


def _detected_code_pages(content: bytes) -> list[str]:
    from charset_normalizer import from_bytes

    words = re.findall(rb"[^\n,;\t]*[\x80-\xff][^\n,;\t]*", content[:_BYTES_INSPECTED])
    return [match.encoding for match in from_bytes(b" ".join(words), cp_isolation=_CODE_PAGES)]
