"""Decoding a text file as people and their programs save it."""

import codecs
import re
from pathlib import Path

from irtkit.support.errors import InputError, warn

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_UNDECODED = re.compile("[\udc80-\udcff]")


def read_bytes(path: Path, most: int = -1) -> bytes:
    """The file's content, or its first `most` bytes."""
    try:
        with path.open("rb") as file:
            return file.read(most)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"Cannot read {path}: {reason}. Check the path.") from None


def read_text(path: Path, encoding: str | None = None) -> str:
    """The file's text, with plain line ends and no byte-order mark or closing Ctrl-Z."""
    content = read_bytes(path)
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if content.startswith(codecs.BOM_UTF8):
        content, encoding = content.removeprefix(codecs.BOM_UTF8), None
    encoding = marked or encoding or _unmarked_utf16(content)
    text = "\0" if not encoding and b"\0" in content else _decode(path, content, encoding)
    if "\0" in text:
        raise InputError(
            f"{path} is not a text file, or is damaged: it holds NUL bytes. Save it as CSV in "
            "UTF-8."
        )
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def _unmarked_utf16(content: bytes) -> str | None:
    """Digits and separators in UTF-16 have a zero byte, always on the same side."""
    start = content[:65536]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) <= max(len(start) / 8, 10 * min(even, odd)):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _decode(path: Path, content: bytes, encoding: str | None) -> str:
    try:
        return content.decode(encoding or "utf-8")
    except (LookupError, TypeError):
        raise InputError(
            f"encoding={encoding!r} is unknown. Give a name such as 'utf-8' or 'cp1250'."
        ) from None
    except ValueError as error:
        if encoding is None:
            return _as_windows(path, content)
        raise InputError(
            f"{path} is damaged, or is not a text file in {encoding} ({error}). Save it as UTF-8, "
            "or give the right encoding=."
        ) from None


def _as_windows(path: Path, content: bytes) -> str:
    """Windows-1252, for the stray bytes alone if the rest is UTF-8."""
    escaped = content.decode("utf-8", "surrogateescape")
    n_stray = len(_UNDECODED.findall(escaped))
    n_valid = len(escaped) - len(escaped.encode("ascii", "ignore")) - n_stray
    windows = {0xDC00 + k: bytes([k]).decode("cp1252", "replace") for k in range(128, 256)}
    if n_valid < 2 * n_stray:  # other code pages give valid UTF-8 here and there by chance
        escaped = content.decode("ascii", "surrogateescape")
    lines = re.split("\r\n|\r|\n", escaped)
    number, line = next((k, line) for k, line in enumerate(lines, 1) if _UNDECODED.search(line))
    word = next(word for word in re.split("[,;\t |]", line) if _UNDECODED.search(word))
    warn(
        f"{path} is not UTF-8 and was read as Windows-1252, which gives "
        f"{word.translate(windows)[:40]!r} on line {number}. If that is wrong, save it as UTF-8, "
        "or name its code page, such as encoding='cp1251'."
    )
    return escaped.translate(windows)
