"""Decoding the text files that users write."""

import codecs
from pathlib import Path

from pmfg.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, size: int = -1) -> str:
    """A file's text, or that of its first `size` bytes, with plain line ends, from any Unicode encoding.

    Whatever carries meaning in pmfg's files is ASCII, so a byte of some legacy code page can only
    stand in a comment or a title, or be refused later: it is replaced rather than guessed at.
    """
    try:
        with open(path, "rb") as file:
            raw = file.read(size)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    text = raw.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")
