"""The settings of a WINSTEPS control file: their syntax, and which of them matter for the data.

A setting is `KEYWORD = value` on a line of its own. The keyword may be shortened as long as it is
unambiguous. A value is quoted, or ends at the first blank; what follows is a remark, as is anything
after a semicolon. A line that ends in + goes on in the next. The value * opens a list of lines that
ends at another *, and *name stands for the lines of that file.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath

from irtkit.io.text import read_text
from irtkit.support.errors import InputError, listing, warn

_APPLIED = """
    CODES DATA IDELETE IDFILE ILFILE INUMB IREFER ITEM1 KEYFROM KEYSCR MISSCORE NAME1 NAMLEN
    NEWSCORE NI PDELETE PDFILE RESCORE RESFROM SPFILE XWIDE
""".split()  # noqa: SIM905
_OTHER_LAYOUTS = ("DELIMITER", "FORMAT", "MFORMS", "SEPARATOR")
# These choose the model, steer the estimation, or shape the output, and leave the responses alone.
_HARMLESS = """
    ASCII ASYMPTOTE BATCH BOXSHOW BYITEM CATREF CFILE CHART CLFILE CONVERGE CSV CURVES DIF DISCRIM
    DISFILE DISOPTION DISTRT DPF EQFILE EXTRSC FITHIGH FITI FITLOW FITP FORMFD FRANGE GRFILE
    GROUPS GUFILE HIADJ HLINES ICORFILE IFILE IMAP IPMATRIX ISFILE ISGROUPS ISORT ISUBTOTAL ITEM
    ITLEN LCONV LINELENGTH LOCAL LOGFILE LOWADJ MATRIX MAXPAGE MHSLICE MJMLE MNSQ MODELS MPROX
    MRANGE MUCON NAMLMP NORMAL OSORT OUTFIT PCORFILE PERSON PFILE PMAP PRCOMP PSORT PSUBTOTAL
    PTBIS PVALUE QUOTED RCONV REALSE RFILE SCOREFILE SFILE SIFILE STBIAS STEPT3 STKEEP T1I T1P
    TABLES TCCFILE TFILE TITLE TOTALSCORE UDECIMALS UIMEAN UMEAN UPMEAN USCALE W300 WEBFONT
    WHEXACT XFILE
""".split()  # noqa: SIM905
# These would change the data or the scale. They are listed so that a shortened keyword that could
# be one of them is not taken for another.
_NOT_APPLIED = """
    ALPHANUM CUTHI CUTLO EDFILE GRPFROM IAFILE IANCHQU ISELECT IWEIGHT MODFROM PAFILE
    PAIRED PANCHQU PSELECT PWEIGHT SAFILE SANCHQU SDELQU SDFILE
""".split()  # noqa: SIM905
_KEYWORDS = (*_APPLIED, *_OTHER_LAYOUTS, *_HARMLESS, *_NOT_APPLIED)
# Longer spellings, by how they begin.
_LONG_FORMS = {"MISSI": "MISSCORE", "NAMEL": "NAMLEN", "RESFR": "RESFROM", "KEYFR": "KEYFROM"}
_LISTS_IN_FILES = ("IDFILE", "ILFILE", "PDFILE", "SPFILE")
# These are a string with a character for each item, or after * the name of a file with a list.
_LISTS_BY_ITEM = ("GROUPS", "IREFER", "ISGROUPS", "RESCORE")
_NUMBERED = re.compile(r"KEY[1-9]\d?|IVALUE.")
_SETTING = re.compile(r"\s*([A-Za-z@$][\w$#-]*)\s*=\s*(.*)")
_BEFORE_COMMENT = re.compile(r"""(?:"[^"]*"|'[^']*'|[^;])*""")
_FILE_NAME = re.compile(r"""\s*(?:"([^"]*)"|'([^']*)'|([^\s+,]+))\s*(\+?)""")
_MAX_DEPTH_OF_FILES = 10


@dataclass
class Settings:
    """The settings of a control file and its SPFILEs, by their full keywords."""

    path: Path
    encoding: str | None
    # What follows each = sign, without its comment.
    texts: dict[str, str] = field(default_factory=dict)
    lists: dict[str, list[str]] = field(default_factory=dict)

    @classmethod
    def read(cls, path: Path, encoding: str | None, lines: Iterable[str]) -> "Settings":
        """Read the lines before &END, and refuse or warn of the settings that irtkit lacks."""
        settings = cls(path, encoding)
        settings._add(lines, depth=0)
        names = [name for name in settings.texts if name in settings]
        layouts = [f"{name}=" for name in names if name in _OTHER_LAYOUTS]
        if layouts:
            raise InputError(
                f"{path} uses {listing(layouts)}, and irtkit reads only responses in fixed "
                "columns. Have WINSTEPS write them with RFILE=, or read the data file itself."
            )
        known = (*_APPLIED, *_HARMLESS)
        ignored = [
            f"{name}="
            for name in names
            if not (name in known or _NUMBERED.fullmatch(name) or name.startswith("@"))
        ]
        if ignored:
            warn(
                f"{path}: {listing(ignored)} not applied, so WINSTEPS may analyse different data, "
                "or report on a different scale. Select the people and items in the table "
                "yourself, and pass any anchors or weights when you fit the model."
            )
        return settings

    def _add(self, lines: Iterable[str], depth: int) -> None:
        remaining = _whole_lines(lines)
        for line in remaining:
            match = _SETTING.match(line)
            if not match:
                continue
            name, text = _full_keyword(match[1].upper()), match[2].strip()
            self.texts[name] = text
            self.lists.pop(name, None)
            is_in_a_file = name in _LISTS_IN_FILES
            if text.split()[:1] == ["*"]:
                self.lists[name] = self._list(name, remaining)
            elif text.startswith("*") and name in _LISTS_BY_ITEM:
                self.texts[name], is_in_a_file = text[1:], True
            if is_in_a_file and name in self and name not in self.lists:
                self.lists[name] = [line for path in self.files(name) for line in self._lines(path)]
            if name == "SPFILE" and name in self:
                if depth == _MAX_DEPTH_OF_FILES:
                    raise InputError(f"{self.path}: SPFILE= leads back to itself. Correct it.")
                self._add(self.lists.pop(name), depth + 1)

    def _list(self, name: str, lines: Iterator[str]) -> list[str]:
        entries: list[str] = []
        for line in lines:
            if line.strip() == "*":
                return entries
            entries.append(line)
        raise InputError(f"{self.path}: the list of {name}= does not end. Close it with a line *.")

    def _lines(self, path: Path) -> list[str]:
        return read_text(path, self.encoding).split("\n")

    def __contains__(self, name: str) -> bool:
        """Whether the setting has a value. An empty one leaves the default."""
        return bool(self.value(name).strip())

    def value(self, name: str) -> str:
        text = self.texts.get(name, "")
        if text[:1] in ('"', "'"):
            return text[1:].partition(text[0])[0]
        return re.sub("(?<=.),$", "", text.split()[0]) if text else ""

    def number(self, name: str, default: int | None = None, minimum: int = 1) -> int:
        text = self.value(name).strip() or str(default)
        if not (re.fullmatch("-?[0-9]{1,6}", text) and int(text) >= minimum):
            kind = "positive whole number" if minimum == 1 else "whole number"
            raise InputError(f"{self.path} needs {name}= with a {kind}. Correct it.")
        return int(text)

    def entries(self, name: str) -> list[str]:
        """Return the lines of a setting's list or file that are not blank, without comments."""
        lines = (line.partition(";")[0].strip() for line in self.lists.get(name, ()))
        return [line for line in lines if line]

    def files(self, name: str) -> list[Path]:
        """Return the files in a value such as a.txt+b.txt.

        They are sought beside the control file and in any letter case, whatever folder is named.
        """
        text, position = self.texts[name], 0
        paths: list[Path] = []
        while match := _FILE_NAME.match(text, position):
            file_name = PureWindowsPath(match[1] or match[2] or match[3] or "").name
            # An unquoted name may hold blanks, although WINSTEPS wants quotes around it.
            whole = self._beside(PureWindowsPath(text).name)
            found = whole if _exists(whole) and not paths else self._beside(file_name)
            if not _exists(found):
                raise InputError(
                    f"{self.path} names {file_name[:80]} in {name}=, and there is no such file in "
                    "its folder. Put it there."
                )
            paths.append(found)
            position = match.end()
            if not match[4] or found is whole:
                break
        return paths

    def _beside(self, file_name: str) -> Path:
        folder = self.path.parent
        if _exists(folder / file_name):
            return folder / file_name
        alike = (path for path in folder.iterdir() if path.name.casefold() == file_name.casefold())
        return min(alike, default=folder / file_name)


def _exists(path: Path) -> bool:
    try:
        return path.is_file()
    except (OSError, ValueError):  # such as a name that is too long
        return False


def _whole_lines(lines: Iterable[str]) -> Iterator[str]:
    """Yield the lines without their comments, and with continued ones joined."""
    pending = ""
    for line in lines:
        if pending and line.lstrip().startswith("+"):
            start, rest = pending[:-1], line.lstrip()[1:]
            # The two parts may each have quotes of their own.
            if start[-1:] in ('"', "'") and rest[:1] == start[-1]:
                start, rest = start[:-1], rest[1:]
            line = start + rest
        elif pending:
            yield pending
        match = _BEFORE_COMMENT.match(line)
        line, pending = (match[0] if match else "").rstrip(), ""
        if line.endswith("+"):
            pending = line
        else:
            yield line
    if pending:
        yield pending


def _full_keyword(word: str) -> str:
    """Return the keyword that a word stands for, or the word itself if that is not clear."""
    if word in _KEYWORDS or _NUMBERED.fullmatch(word):
        return word
    if word[:5] in _LONG_FORMS:
        return _LONG_FORMS[word[:5]]
    shortened = [keyword for keyword in _KEYWORDS if keyword.startswith(word)]
    if len(shortened) == 1 or (shortened and set(shortened) <= set(_HARMLESS)):
        return shortened[0]
    # Such as INUMBER or PTBISERIAL.
    lengthened = [keyword for keyword in _KEYWORDS if len(keyword) > 4 and word.startswith(keyword)]
    return lengthened[0] if len(lengthened) == 1 and word.isalpha() else word
