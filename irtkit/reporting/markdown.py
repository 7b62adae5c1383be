"""The Markdown writer: the text of a `Document` with pipe tables, without its figures."""

import re
from collections.abc import Iterator

from irtkit.reporting.document import Document, Section, Table, TextColumn, printable

# Characters that some dialect of Markdown reads as markup.
_SPECIAL = re.compile(r"[\\`*_\[\]<>|#$&~^@]")


def write(document: Document) -> bytes:
    """Return the bytes of an .md file."""
    blocks = [f"# {_escape(document.title)}"]
    for section in document.sections:
        blocks.extend(_section(section))
    text = "\n\n".join(block for block in blocks if block)
    return (text + "\n").encode()


def _escape(text: str) -> str:
    """Return the text on one line, with a backslash before each special character."""
    one_line = " ".join(printable(text).split())
    return _SPECIAL.sub(r"\\\g<0>", one_line)


def _section(section: Section) -> Iterator[str]:
    """Yield the paragraphs and tables of a section. Some may be empty."""
    yield f"## {_escape(section.title)}"
    bullet = "- " if section.bulleted else ""
    for sentence in section.sentences:
        yield bullet + _escape(sentence)
    yield "\n".join(
        f"- **{_escape(label)}:** {_escape(value)}" for label, value in section.facts.items()
    )
    for table in section.tables:
        yield _table(table)
    for note in section.notes:
        yield _escape(note)
    # Indented lines are a code block, which needs no escapes.
    yield "\n".join(f"    {line}" for line in printable(section.code).splitlines())


def _table(table: Table) -> str:
    """Return a pipe table under its caption."""
    columns = [_column_entries(column) for column in table.as_text()]
    rows = [f"| {' | '.join(row)} |" for row in zip(*columns, strict=True)]
    return "\n".join([f"**{_escape(table.caption)}**", "", *rows])


def _column_entries(column: TextColumn) -> list[str]:
    """Return a column's heading, the rule that sets its alignment, and its cells."""
    entries = [_escape(column.heading), "---:" if column.numeric else ":---"]
    for row, cell in enumerate(column.cells):
        text = _escape(cell)
        entries.append(f"**{text}**" if row in column.marks else text)
    return entries
