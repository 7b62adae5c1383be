"""Fonts for names in any script."""

from functools import cache

# Matplotlib ships the first, with Latin, Greek and Cyrillic. The others come with Windows, macOS
# or Linux, and fill in for characters that it lacks.
_FAMILIES = (
    *("DejaVu Sans", "Noto Sans CJK JP", "Noto Sans CJK SC", "WenQuanYi Micro Hei"),
    *("WenQuanYi Zen Hei", "Microsoft YaHei", "Yu Gothic", "Malgun Gothic", "Hiragino Sans GB"),
    *("Apple SD Gothic Neo", "Arial Unicode MS", "Droid Sans Fallback", "Noto Sans Devanagari"),
    *("Noto Sans Bengali", "Noto Sans Tamil", "Noto Sans Thai", "Nirmala UI", "Leelawadee UI"),
)


@cache
def font_files() -> dict[str, str]:
    """The families that are installed, in order, each with its most regular face."""
    from matplotlib.font_manager import fontManager

    upright = [face for face in fontManager.ttflist if face.style == "normal"]
    files = {
        face.name: face.fname
        for face in sorted(
            upright, key=lambda f: (f.weight in (400, "normal"), f.stretch == "normal")
        )
    }
    return {family: files[family] for family in _FAMILIES if family in files}


def bold_font_file() -> str:
    """Of the first family."""
    from matplotlib.font_manager import FontProperties, findfont

    return str(findfont(FontProperties(family=_FAMILIES[0], weight="bold")))


def fonts_for(characters: set[str]) -> tuple[dict[str, str], set[str]]:
    """The first family and those that these characters need, and the characters that none has."""
    from matplotlib.ft2font import FT2Font

    files: dict[str, str] = {}
    for family, path in font_files().items():
        font = FT2Font(path)
        covered = {c for c in characters if font.get_char_index(ord(c))}
        if covered or not files:
            files[family] = path
        characters = characters - covered
    return files, characters
