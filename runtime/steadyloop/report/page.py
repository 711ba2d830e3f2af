"""The shell of every HTML report: one file that opens offline. All text that it is handed stays text."""

import re
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

import plotly.graph_objects as go
from plotly.offline import get_plotlyjs

#: Line colours, in the order in which plots use them.
BLUE, ORANGE, GREEN, RED, GREY = COLOURS = ("#1f5fa8", "#d9730d", "#2e7d4f", "#b3261e", "#7a838c")

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1d242b; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.5rem; overflow-wrap: anywhere }
h2 { font-size: 1.15rem; margin-top: 2rem; border-bottom: 1px solid #d8dde2 }
table { border-collapse: collapse; margin: .75rem 0; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: .2rem 1.5rem .2rem 0; border-bottom: 1px solid #e9ecef; vertical-align: top }
pre { background: #f4f6f8; padding: .75rem 1rem; overflow-x: auto }
.warning { border-left: 4px solid #d9730d; background: #fdf4ea; padding: .5rem 1rem; white-space: pre-line }
"""
_GRID = {"gridcolor": "#e9ecef", "zerolinecolor": "#d8dde2", "automargin": True}
_TEMPLATE = {
    "layout": {
        "font": {"family": "system-ui, sans-serif", "color": "#1d242b"},
        "colorway": COLOURS,
        "hovermode": "x unified",
        "legend": {"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom"},
        "margin": {"l": 60, "r": 20, "t": 40, "b": 50},
        "xaxis": _GRID,
        "yaxis": _GRID,
    }
}
# Whatever is wrong is in capitals or marked with a !, so that it also stands out in a terminal.
_BAD = re.compile(r"BROKEN|BREAK|NO GAINS|NOT PROMISED|UNSTABLE|\d!$")
_GOOD = re.compile(r"(limits )?kept|binding$|recommended$")


def label(text: str) -> str:
    """A user's text for a title or a legend inside a figure, where plotly would read tags."""
    return escape(text, quote=False)


class Page:
    """A report, built from top to bottom."""

    def __init__(self, title: str) -> None:
        self._title = escape(title)
        self._parts: list[str] = []
        self._figures = 0

    def section(self, heading: str) -> None:
        self._parts.append(f"<h2>{escape(heading)}</h2>")

    def text(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def warning(self, text: str) -> None:
        self._parts.append(f'<p class="warning">{escape(text)}</p>')

    def code(self, text: str) -> None:
        self._parts.append(f"<pre>{escape(text)}</pre>")

    def table(self, rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> None:
        self._table([(escape(str(first)), others) for first, *others in rows], header)

    def _table(self, rows: Sequence[tuple[str, Sequence[object]]], header: Sequence[str]) -> None:
        """The first cell of each row is HTML already."""
        lines = ["".join(f"<th>{escape(cell)}</th>" for cell in header)] if header else []
        for first, others in rows:
            spare = len(header) - len(others)  # a row that ends early runs on under the other columns
            span = f' colspan="{spare}"' if spare > 1 else ""
            lines.append(f"<td>{first}</td>" + "".join(_cell(str(each), span) for each in others))
        body = "".join(f"<tr>{line}</tr>" for line in lines)
        self._parts.append(f'<div class="wide{" many" * (len(header) > 8)}"><table>{body}</table></div>')

    def figure(self, figure: go.Figure, height: int = 480) -> None:
        """Add a plot in the reports' style. Pass users' text in it through `label`."""
        self._figures += 1
        figure.layout.template = _TEMPLATE
        self._parts.append(
            figure.to_html(
                full_html=False,
                include_plotlyjs=False,
                div_id=f"figure-{self._figures}",
                default_height=f"{height}px",
                config={"displaylogo": False, "showSendToCloud": False, "responsive": True},
            )
        )

    def html(self) -> str:
        script = f"<script>{get_plotlyjs()}</script>" if self._figures else ""
        body = "\n".join(self._parts)
        return (
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">'
            f"<title>{self._title}</title><style>{_STYLE}</style>{script}</head>\n"
            f"<body><h1>{self._title}</h1>\n{body}\n</body></html>\n"
        )

    def write(self, path: Path) -> None:
        """Raises OSError where the path cannot be written."""
        path.write_text(self.html(), encoding="utf-8", errors="replace")


def _cell(text: str, span: str) -> str:
    kind = tone(text)
    return f"<td{span}" + (">" if kind == "plain" else f' class="{kind}">') + f"{escape(text)}</td>"


def tone(text: str) -> str:
    return "bad" if _BAD.search(text) else "good" if _GOOD.match(text) else "plain"
