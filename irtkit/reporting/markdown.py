"""A report's text and tables as Markdown, with pipe tables."""

import re
from collections.abc import Iterator

from irtkit.reporting.document import Document, Section, Table, printable

_SPECIAL = re.compile(r"[\\`*_\[\]<>|#$&~^@]")


def write(document: Document) -> bytes:
    blocks = [
        f"# {_text(document.title)}",
        *(own for s in document.sections for own in _section(s)),
    ]
    return ("\n\n".join(filter(None, blocks)) + "\n").encode()


def _text(text: str) -> str:
    return _SPECIAL.sub(r"\\\g<0>", " ".join(printable(text).split()))


def _section(section: Section) -> Iterator[str]:
    yield f"## {_text(section.title)}"
    yield from ("- " * section.listed + _text(sentence) for sentence in section.sentences)
    yield "\n".join(f"- **{_text(name)}:** {_text(value)}" for name, value in section.facts.items())
    yield from map(_table, section.tables)
    yield from map(_text, section.notes)
    yield "\n".join(f"    {line}" for line in printable(section.code).splitlines())


def _table(table: Table) -> str:
    columns = [
        [
            _text(own.heading),
            "---:" if own.numeric else ":---",
            *(
                f"**{_text(cell)}**" if row in own.marks else _text(cell)
                for row, cell in enumerate(own.cells)
            ),
        ]
        for own in table.as_text()
    ]
    rows = (f"| {' | '.join(row)} |" for row in zip(*columns, strict=True))
    return "\n".join([f"**{_text(table.caption)}**", "", *rows])
