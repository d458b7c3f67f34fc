"""Text files as people save them."""

import codecs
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


def decode(content: bytes, path: Path) -> str:
    """UTF-8, UTF-16 or UTF-32, or else the Western Windows code page. Every line ends in a line feed."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:200]:
        encoding = "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
    for candidate in [encoding] if encoding else ["utf-8", "cp1252"]:
        try:
            return content.decode(candidate).replace("\r\n", "\n").replace("\r", "\n")
        except UnicodeDecodeError:
            continue
    raise InputError(f"{path} is not text in a known encoding. Save it as UTF-8.")
