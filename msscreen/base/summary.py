"""A summary that prints as text, HTML or LaTeX. Labels come from users' data, so each format escapes them."""

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from msscreen import _storage

_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a line break, a bare bracket would start an optional argument
    "]": "{]}",
    "*": "{*}",
}


def number(value: float, digits: int = 4) -> str:
    """So many significant digits, or all of a large number's whole ones."""
    if np.isnan(value):
        return "-"
    return f"{value:,.0f}" if 10**digits - 0.5 <= abs(value) < 1e9 else f"{value:#.{digits}g}".removesuffix(".")


def formatted(table: pd.DataFrame, digits: int = 4) -> pd.DataFrame:
    """A table of numbers as text."""
    text = table.map(lambda value: value if isinstance(value, str) else number(value, digits))
    if "pvalue" in table:
        text["pvalue"] = ["-" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}" for p in table["pvalue"]]
    return text


def _latex(text: object) -> str:
    return "".join(_LATEX.get(character, character) for character in " ".join(str(text).split()))


def _cells(table: pd.DataFrame) -> list[list[str]]:
    return [["", *map(str, table.columns)], *([*map(str, row)] for row in table.itertuples())]


@_storage.storable
@dataclass(frozen=True, repr=False)
class Summary:
    """A page of results. It prints as text, and shows as HTML in a notebook."""

    title: str
    facts: Sequence[tuple[str, str]]
    sections: Sequence[tuple[str, pd.DataFrame]]  # a heading, and a table of text
    notes: Sequence[str] = ()

    __reduce__ = _storage.reduce

    @property
    def tables(self) -> list[pd.DataFrame]:
        """Each section's table, with its numbers as text."""
        return [table for _, table in self.sections]

    def as_text(self) -> str:
        """The page as plain text.

        Returns
        -------
        str
        """
        grids = [_cells(table) for table in self.tables]
        label = max((len(row[0]) for grid in grids for row in grid), default=0)
        blocks = []
        for grid in grids:
            widths = [max(11, *(len(cell) + 2 for cell in column)) for column in list(zip(*grid, strict=True))[1:]]
            blocks.append([row[0].ljust(label) + "".join(map(str.rjust, row[1:], widths)) for row in grid])
        width = max(78, *(len(block[0]) for block in blocks), 0)
        indent = max((len(name) + 3 for name, _ in self.facts), default=0)
        lines = [self.title, "=" * width]
        for name, value in self.facts:
            lines += textwrap.wrap(
                value, width, initial_indent=f"{name}:".ljust(indent), subsequent_indent=" " * indent
            )
        for (heading, _), block in zip(self.sections, blocks, strict=True):
            lines += ["", *textwrap.wrap(heading, width), "-" * width, *block]
        lines.append("=" * width)
        return "\n".join(lines + [textwrap.fill(note, width) for note in self.notes])

    def as_html(self) -> str:
        """The page as HTML tables.

        Returns
        -------
        str
        """

        def row(cells: Sequence[str], tag: str = "td", align: str = "right") -> str:
            rest = "".join(f'<{tag} style="text-align:{align}">{html.escape(cell)}</{tag}>' for cell in cells[1:])
            return f'<tr><th style="text-align:left">{html.escape(cells[0])}</th>{rest}</tr>'

        def table(caption: str, rows: Sequence[str]) -> str:
            return "\n".join([f"<table><caption>{html.escape(caption)}</caption>", *rows, "</table>"])

        parts = [table(self.title, [row(fact, align="left") for fact in self.facts])]
        for heading, content in self.sections:
            head, *body = _cells(content)
            parts.append(table(heading, [row(head, "th"), *map(row, body)]))
        return "\n".join(parts + [f"<p>{html.escape(note)}</p>" for note in self.notes])

    def as_latex(self) -> str:
        """The page as plain ``tabular`` environments, which need no package.

        Returns
        -------
        str
        """

        def table(heading: str, columns: str, *groups: Sequence[Sequence[str]]) -> str:
            lines = [
                rf"\noindent\textbf{{{_latex(heading)}}}\par\noindent",
                rf"\begin{{tabular}}{{{columns}}}",
                r"\hline",
            ]
            for group in groups:
                lines += [" & ".join(map(_latex, cells)) + r" \\" for cells in group] + [r"\hline"]
            return "\n".join([*lines, r"\end{tabular}\par\medskip"])

        parts = [table(self.title, r"lp{0.65\linewidth}", self.facts)]
        for heading, content in self.sections:
            head, *body = _cells(content)
            parts.append(table(heading, "l" + "r" * content.shape[1], [head], body))
        return "\n\n".join(parts + [rf"\noindent {_latex(note)}" for note in self.notes])

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
