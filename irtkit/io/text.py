"""Read a text file whose encoding and line ends are not known in advance.

The encoding is the first of these that applies: the one that a byte-order mark declares, the one
that the user names, UTF-16 if the zero bytes suggest it, UTF-8, and, with a warning, Windows-1252.
"""

import codecs
import re
from pathlib import Path

from irtkit.support.errors import InputError, warn

_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# Python's "surrogateescape" turns a byte b that it cannot decode into the character U+DC00 + b.
_UNDECODED = re.compile("[\udc80-\udcff]")


def read_bytes(path: Path, max_bytes: int = -1) -> bytes:
    """Return the file's content, or its first `max_bytes` bytes."""
    try:
        with path.open("rb") as file:
            return file.read(max_bytes)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"Cannot read {path}: {reason}. Check the path.") from None


def read_text(path: Path, encoding: str | None = None) -> str:
    """Return the file's text, with Unix line ends and no byte-order mark or closing Ctrl-Z."""
    content = read_bytes(path)
    declared = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    if content.startswith(codecs.BOM_UTF8):
        content = content.removeprefix(codecs.BOM_UTF8)
        encoding = None
    encoding = declared or encoding or _detect_utf16(content)
    is_binary = not encoding and b"\0" in content
    text = "" if is_binary else _decode(path, content, encoding)
    if is_binary or "\0" in text:
        raise InputError(
            f"{path} is not a text file, or is damaged: it holds NUL bytes. Save it as CSV in "
            "UTF-8."
        )
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def _detect_utf16(content: bytes) -> str | None:
    """Return the variant of UTF-16 that a file without a byte-order mark is in, or None.

    Digits and separators in UTF-16 have a zero byte, always on the same side. So zero bytes must be
    common, and over ten times as common at odd positions as at even ones, or the reverse.
    """
    start = content[:65536]
    even_zeros, odd_zeros = start[0::2].count(0), start[1::2].count(0)
    if max(even_zeros, odd_zeros) <= max(len(start) / 8, 10 * min(even_zeros, odd_zeros)):
        return None
    return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"


def _decode(path: Path, content: bytes, encoding: str | None) -> str:
    """Decode in the named encoding. Without one, try UTF-8 and then Windows-1252."""
    try:
        return content.decode(encoding or "utf-8")
    except (LookupError, TypeError):
        raise InputError(
            f"encoding={encoding!r} is unknown. Give a name such as 'utf-8' or 'cp1250'."
        ) from None
    except ValueError as error:
        if encoding is None:
            return _decode_as_windows_1252(path, content)
        raise InputError(
            f"{path} is damaged, or is not a text file in {encoding} ({error}). Save it as UTF-8, "
            "or give the right encoding=."
        ) from None


def _decode_as_windows_1252(path: Path, content: bytes) -> str:
    """Decode a file that is not valid UTF-8, and warn with the first word that this affects.

    If most of the non-ASCII text is valid UTF-8, only the stray bytes are read as Windows-1252.
    """
    escaped = content.decode("utf-8", "surrogateescape")
    n_stray = len(_UNDECODED.findall(escaped))
    n_valid_non_ascii = len(escaped) - len(escaped.encode("ascii", "ignore")) - n_stray
    to_windows = {0xDC00 + k: bytes([k]).decode("cp1252", "replace") for k in range(128, 256)}
    if n_valid_non_ascii < 2 * n_stray:  # other code pages give some valid UTF-8 by chance
        escaped = content.decode("ascii", "surrogateescape")
    lines = re.split("\r\n|\r|\n", escaped)
    number, line = next((k, line) for k, line in enumerate(lines, 1) if _UNDECODED.search(line))
    word = next(word for word in re.split("[,;\t |]", line) if _UNDECODED.search(word))
    warn(
        f"{path} is not UTF-8 and was read as Windows-1252, which gives "
        f"{word.translate(to_windows)[:40]!r} on line {number}. If that is wrong, save it as "
        "UTF-8, or name its code page, such as encoding='cp1251'."
    )
    return escaped.translate(to_windows)
