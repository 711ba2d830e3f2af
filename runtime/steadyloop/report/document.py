"""A page about many loops: headings that can be linked to, an index, and verdicts in colour."""

from collections.abc import Iterable, Sequence
from html import escape

from steadyloop.report.page import GREEN, RED, Page, tone
from steadyloop.terms.wording import capital

_STYLE = f"""<style>
h2 {{ font-size: 1.3rem; margin-top: 2.5rem; padding-bottom: .3rem; overflow-wrap: anywhere }}
h3 {{ font-size: 1rem; margin: 1.75rem 0 .25rem }}
h2 span {{ font-size: .85rem; color: white; border-radius: 1rem; padding: .15rem .75rem; margin-left: .5rem;
  vertical-align: middle; display: inline-block; print-color-adjust: exact }}
h2 .good {{ background: {GREEN} }} h2 .bad {{ background: {RED} }} h2 .plain {{ background: #5b6570 }}
td.good {{ color: {GREEN}; font-weight: 600 }} td.bad {{ color: {RED}; font-weight: 600 }}
th, td {{ padding-right: 1.1rem }} td:first-child {{ color: #5b6570; white-space: nowrap }}
.many td, .many th {{ padding-right: .7rem; font-size: .9rem }}
a {{ color: #1f5fa8 }} .wide {{ overflow-x: auto }} .note {{ color: #5b6570; font-size: .9rem; margin: .25rem 0 }}
.objection {{ border-left: 4px solid {RED}; background: #fbeeed; padding: .5rem 1rem; white-space: pre-line }}
.plotly-graph-div, table {{ break-inside: avoid }} h2, h3 {{ break-after: avoid }}
</style>"""


class Document(Page):
    def __init__(self, title: str, loops: Iterable[str]) -> None:
        super().__init__(title)
        self._anchors = {name: f"loop-{place}" for place, name in enumerate(loops, 1)}
        self._parts.append(_STYLE)

    def loop(self, name: str, verdict: str) -> None:
        badge = f'<span class="{tone(verdict)}">{escape(verdict)}</span>'
        self._parts.append(f'<h2 id="{self._anchors[name]}">{escape(name)} {badge}</h2>')

    def section(self, heading: str) -> None:
        self._parts.append(f"<h3>{escape(heading)}</h3>")

    def note(self, text: str) -> None:
        self._parts.append(f'<p class="note">{escape(text)}</p>')

    def objection(self, text: str) -> None:
        self._parts.append(f'<p class="objection">{escape(capital(text))}</p>')

    def see(self, text: str, loop: str) -> None:
        self._parts.append(f'<p class="note">{escape(text)} {self._link(loop)}.</p>')

    def index(self, rows: Iterable[Sequence[str]], header: Sequence[str]) -> None:
        """Each row starts with a loop's name."""
        self._table([(self._link(name), others) for name, *others in rows], header)

    def _link(self, loop: str) -> str:
        return f'<a href="#{self._anchors[loop]}">{escape(loop)}</a>'
