"""Decoding a text file as people and their programs save it."""

import codecs
from pathlib import Path

from irtkit._errors import InputError, warn

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_text(path: Path) -> str:
    """The file's text, with plain line ends and no byte-order mark or closing Ctrl-Z."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace") if encoding == "utf-8-sig" else "\0"
        if "\0" not in text:
            warn(
                f"{path} is not UTF-8 and was read as Windows-1252. If names look wrong, save it "
                "as UTF-8."
            )
    if "\0" in text:
        raise InputError(f"{path} is not a text file, or is damaged. Save it as CSV in UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
