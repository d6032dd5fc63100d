"""The reports' HTML. Every piece of text goes through `tag`, which escapes it."""

import html
from collections.abc import Iterable

HEAD = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { max-width: 50rem; margin: 2rem auto; padding: 0 1rem; color: #1c2430; font: 15px/1.45 system-ui, sans-serif; }
h1 { margin: 0 0 .6rem; font-size: 1.7rem; overflow-wrap: anywhere; }
h2 { margin: 1.6rem 0 .5rem; border-bottom: 1px solid #ccd2db; font-size: 1.1rem; break-after: avoid; }
table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .15rem .8rem .15rem 0; text-align: left; vertical-align: top; overflow-wrap: break-word; }
th { color: #566274; font-weight: 500; }
.facts td:first-child, .log td:first-child { width: 8rem; color: #566274; }
.counts td:not(:first-child) { font-size: 1.5rem; font-weight: 600; }
.counts td { vertical-align: baseline; }
figure { margin: .6rem 0; break-inside: avoid; }
img { width: 100%; }
img.chart { max-width: 34rem; }
.panels { display: grid; grid-template-columns: repeat(auto-fill, minmax(15rem, 1fr)); gap: 0 1rem; }
.answer { font-size: 1.2rem; overflow-wrap: anywhere; }
.wide { overflow-x: auto; }
summary { margin-top: 1.6rem; color: #566274; cursor: pointer; }
figcaption, .note { color: #566274; font-size: .87rem; }
.warning { margin: 1rem 0; padding: .5rem .8rem; border: 1px solid #c4432b; border-radius: 6px; }
.warning h2 { margin: .2rem 0; border: 0; color: #c4432b; }
.warning p { margin: .5rem 0 0; overflow-wrap: anywhere; }
.warning .note { margin: 0; }
pre { font-size: .75rem; white-space: pre-wrap; overflow-wrap: anywhere; }
@media print { body { max-width: none; margin: 0; font-size: 11pt; } }
</style>"""


def tag(name: str, text: object, kind: str = "") -> str:
    opening = f"{name} class={kind}" if kind else name
    return f"<{opening}>{html.escape(str(text))}</{name}>"


def table(rows: Iterable[Iterable[object]], header: Iterable[str] = (), kind: str = "") -> str:
    lines = ["".join(tag("th", cell) for cell in header)]
    lines += ["".join(tag("td", cell) for cell in row) for row in rows]
    return (
        f"<div class=wide><table class='{kind}'>"
        + "".join(f"<tr>{line}</tr>" for line in lines if line)
        + "</table></div>"
    )


def figure(address: str, caption: str, kind: str = "") -> str:
    image = f'<img class="{kind}" src="{address}" alt="{html.escape(caption)}">'
    return f"<figure>{image}{tag('figcaption', caption)}</figure>"


def opening(title: str) -> str:
    return HEAD + tag("title", title) + "</head><body>" + tag("h1", title)


CLOSING = "</body></html>\n"
