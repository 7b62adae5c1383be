"""A report as one HTML file that needs no other."""

from base64 import b64encode
from collections.abc import Sequence
from html import escape

from irtkit.reporting.document import Document, Figure, Section, Table, running_text

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 64rem; margin: 1rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.6rem; margin: 0; }
h2 { font-size: 1.15rem; margin: 1.1rem 0 .4rem; break-after: avoid; }
section > h2, summary { border-bottom: 2px solid #0072b2; }
summary { cursor: pointer; margin-top: .7rem; }
summary h2 { display: inline; }
details > div { scroll-margin-top: 3rem; }
a { color: #005a8c; }
nav ol { columns: 15rem; column-gap: 2.5rem; margin: .4rem 0; }
#s1 > h2 + p { font-size: 1.1rem; font-weight: 600; margin: .5rem 0; }
ul { margin: .4rem 0; padding-left: 1.3rem; }
.wide { overflow-x: auto; margin: .6rem 0; }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums; }
.caption, figcaption { font-weight: 600; font-size: 14px; margin: .7rem 0 0; break-after: avoid; }
th, td { padding: .15rem .6rem; text-align: left; vertical-align: top; unicode-bidi: isolate; }
thead th { border-bottom: 1px solid #888; vertical-align: bottom; }
tbody th { font-weight: 400; }
tbody tr:nth-child(even) { background: #f4f4f4; }
.n { text-align: right; }
td.n, td.clear, td.doubt { white-space: nowrap; }
.clear { background: #ffd9c7; font-weight: 700; }
.doubt { background: #fff3c4; font-style: italic; }
.facts tr, .facts tbody tr { background: none; }
.facts th { font-weight: 600; padding-left: 0; }
.facts td { overflow-wrap: anywhere; }
.notes { color: #444; font-size: 13px; }
pre { white-space: pre-wrap; background: #f4f4f4; padding: .6rem; font-size: 13px; }
figure { margin: 1.2rem 0; break-inside: avoid; }
img { max-width: 100%; height: auto; }
@media (max-width: 30rem) { th, td { padding: .15rem .3rem; } }
@media print {
  nav { display: none; }
  details::details-content { content-visibility: visible; }
  .page { break-before: page; break-after: page; }
}
"""


def write(document: Document) -> bytes:
    title, sections = _text(document.title), list(enumerate(document.sections, 1))
    links = "".join(
        f'<li><a href="#s{k}">{_text(own.title)}</a></li>' for k, own in sections if own.folded
    )
    lines = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>",
        *(_section(f"s{k}", own) for k, own in sections if not own.folded),
        f'<nav aria-label="Contents"><section><h2>Details</h2><ol>{links}</ol></section></nav>',
        *(_section(f"s{k}", own) for k, own in sections if own.folded),
        "</body></html>\n",
    ]
    return "\n".join(lines).encode()


def _text(text: str) -> str:
    return escape(running_text(text))


def _list(items: Sequence[str], kind: str) -> str:
    return f'<ul class="{kind}">{"".join(f"<li>{_text(own)}</li>" for own in items)}</ul>' * bool(
        items
    )


def _section(anchor: str, section: Section) -> str:
    parts = (
        [_list(section.sentences, "findings")]
        if section.listed
        else [f"<p>{_text(s)}</p>" for s in section.sentences]
    )
    if section.facts:
        rows = (
            f"<tr><th>{_text(k)}</th><td>{_text(v)}</td></tr>" for k, v in section.facts.items()
        )
        parts.append(f'<table class="facts">{"".join(rows)}</table>')
    parts += [*map(_table, section.tables), _list(section.notes, "notes")]
    parts += [f"<pre>{_text(section.code)}</pre>"] * bool(section.code)
    heading, body = (
        f"<h2>{_text(section.title)}</h2>",
        "\n".join([*parts, *map(_figure, section.figures)]),
    )
    if not section.folded:
        return f'<section id="{anchor}">{heading}{body}</section>'
    # A link to something inside a fold opens it, which needs no script.
    page = ' class="page"' * section.own_page
    return f'<details{page}><summary>{heading}</summary><div id="{anchor}">{body}</div></details>'


def _table(table: Table) -> str:
    head, body = [], []
    for k, column in enumerate(table.as_text()):
        tag, style = "th" if k < table.n_keys else "td", ' class="n"' * column.numeric
        head.append(f"<th{style}>{escape(column.heading).replace('_', '_<wbr>')}</th>")
        cells = [escape(cell) for cell in column.cells]
        for row, anchor in enumerate(column.anchors):
            cells[row] = f'<a href="#{anchor}">{cells[row]}</a>' if anchor else ""
        styles = {
            row: f' class="{"clear" if clear else "doubt"}"' for row, clear in column.marks.items()
        }
        body.append(
            [f"<{tag}{styles.get(row, style)}>{cell}</{tag}>" for row, cell in enumerate(cells)]
        )
    rows, caption = (
        "\n".join(f"<tr>{''.join(row)}</tr>" for row in zip(*body, strict=True)),
        _text(table.caption),
    )
    return (
        f'<p class="caption">{caption}</p><div class="wide"><table aria-label="{caption}">'
        f"<thead><tr>{''.join(head)}</tr></thead><tbody>{rows}</tbody></table></div>"
    )


def _figure(figure: Figure) -> str:
    picture, caption = figure.draw(), _text(figure.caption)
    return (
        f'<figure><figcaption>{caption}</figcaption><img alt="{caption}" '
        f'width="{picture.width * 90:.0f}" height="{picture.height * 90:.0f}" '
        f'src="data:image/png;base64,{b64encode(picture.png).decode()}"></figure>'
    )
