"""A report as one HTML file that needs no other."""

from base64 import b64encode
from html import escape

from irtkit.reporting.document import Document, Figure, Section, Table, running_text

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 64rem; margin: 2rem auto; padding: 0 1rem; }
h2 { margin-top: 2.4rem; border-bottom: 2px solid #0072b2; break-after: avoid; }
nav a { margin-right: 1rem; color: #0072b2; white-space: nowrap; }
.wide { overflow-x: auto; margin: 1rem 0; }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums; }
caption, figcaption { font-weight: 600; font-size: 14px; text-align: left; padding: .3rem 0; }
caption { white-space: nowrap; }
th, td { padding: .15rem .6rem; text-align: left; vertical-align: top; unicode-bidi: isolate; }
thead th { border-bottom: 1px solid #888; vertical-align: bottom; }
tbody th { font-weight: 400; }
tbody tr:nth-child(even) { background: #f4f4f4; }
.n { text-align: right; white-space: nowrap; }
.facts tr, .facts tbody tr { background: none; }
.facts th { font-weight: 600; padding-left: 0; }
.notes { color: #444; font-size: 13px; }
figure { margin: 1.2rem 0; break-inside: avoid; }
img { max-width: 100%; height: auto; }
"""


def write(document: Document) -> bytes:
    title, sections = _text(document.title), list(enumerate(document.sections, 1))
    links = " ".join(f'<a href="#s{k}">{_text(section.title)}</a>' for k, section in sections)
    lines = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{_STYLE}</style></head>",
        f"<body><h1>{title}</h1><nav>{links}</nav>",
        *(f'<section id="s{k}">{_section(section)}</section>' for k, section in sections),
        "</body></html>\n",
    ]
    return "\n".join(lines).encode()


def _text(text: str) -> str:
    return escape(running_text(text))


def _section(section: Section) -> str:
    parts = [f"<h2>{_text(section.title)}</h2>", *(f"<p>{_text(s)}</p>" for s in section.sentences)]
    if section.facts:
        rows = (
            f"<tr><th>{_text(k)}</th><td>{_text(v)}</td></tr>" for k, v in section.facts.items()
        )
        parts.append(f'<table class="facts">{"".join(rows)}</table>')
    parts += map(_table, section.tables)
    if section.notes:
        parts.append(
            f'<ul class="notes">{"".join(f"<li>{_text(n)}</li>" for n in section.notes)}</ul>'
        )
    return "\n".join([*parts, *map(_figure, section.figures)])


def _table(table: Table) -> str:
    head, body = [], []
    for k, column in enumerate(table.as_text()):
        tag, style = "th" if k < table.n_keys else "td", ' class="n"' * column.numeric
        head.append(f"<th{style}>{escape(column.heading).replace('_', '_<wbr>')}</th>")
        body.append([f"<{tag}{style}>{escape(cell)}</{tag}>" for cell in column.cells])
    rows = "\n".join(f"<tr>{''.join(row)}</tr>" for row in zip(*body, strict=True))
    return (
        f'<div class="wide"><table><caption>{_text(table.caption)}</caption>'
        f"<thead><tr>{''.join(head)}</tr></thead><tbody>{rows}</tbody></table></div>"
    )


def _figure(figure: Figure) -> str:
    picture, caption = figure.draw(), _text(figure.caption)
    return (
        f'<figure><figcaption>{caption}</figcaption><img alt="{caption}" '
        f'width="{picture.width * 90:.0f}" height="{picture.height * 90:.0f}" '
        f'src="data:image/png;base64,{b64encode(picture.png).decode()}"></figure>'
    )
