"""The fonts of plots and PDF reports, chosen so that names in any script can be drawn.

No single font has every character. So text gets a list of font families, and each character is
drawn in the first family that has it.
"""

from functools import cache

# Matplotlib ships the first, with Latin, Greek and Cyrillic. The others come with Windows, macOS
# or Linux, and fill in for characters that it lacks.
_FAMILIES = (
    "DejaVu Sans",
    "Noto Sans CJK JP",
    "Noto Sans CJK SC",
    "WenQuanYi Micro Hei",
    "WenQuanYi Zen Hei",
    "Microsoft YaHei",
    "Yu Gothic",
    "Malgun Gothic",
    "Hiragino Sans GB",
    "Apple SD Gothic Neo",
    "Arial Unicode MS",
    "Droid Sans Fallback",
    "Noto Sans Devanagari",
    "Noto Sans Bengali",
    "Noto Sans Tamil",
    "Noto Sans Thai",
    "Nirmala UI",
    "Leelawadee UI",
)


@cache
def font_files() -> dict[str, str]:
    """Return the installed families in order of preference, each with its most regular file."""
    from matplotlib.font_manager import fontManager

    faces = [face for face in fontManager.ttflist if face.style == "normal"]
    # Faces of normal weight and width sort last, so they replace the others of their family.
    faces.sort(key=lambda face: (face.weight in (400, "normal"), face.stretch == "normal"))
    files = {face.name: face.fname for face in faces}
    return {family: files[family] for family in _FAMILIES if family in files}


def bold_font_file() -> str:
    """Return the file of the bold face of the main family, DejaVu Sans."""
    from matplotlib.font_manager import FontProperties, findfont

    return str(findfont(FontProperties(family=_FAMILIES[0], weight="bold")))


def fonts_for(characters: set[str]) -> tuple[dict[str, str], set[str]]:
    """Return the font files that these characters need, by family, and the characters in no font.

    The main family is always among them.
    """
    from matplotlib.ft2font import FT2Font

    files: dict[str, str] = {}
    uncovered = characters
    for family, path in font_files().items():
        font = FT2Font(path)
        covered = {character for character in uncovered if font.get_char_index(ord(character))}
        if covered or not files:
            files[family] = path
        uncovered = uncovered - covered
    return files, uncovered
