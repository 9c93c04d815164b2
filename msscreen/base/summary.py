"""A summary that prints as text, HTML, LaTeX or CSV. Labels come from users' data, so each format escapes them."""

import csv
import html
import io
import re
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
_FORMULA = re.compile(r"\s*[-=+@]|[\t\r]")
_NUMBER = re.compile(r"-(inf|\d[\d,]*\.?\d*(e[-+]\d+)?)")
_STYLE = (
    "<style>table.msscreen td {text-align: right} "
    "table.msscreen tbody th, table.msscreen-facts td {text-align: left}</style>"
)


def number(value: float, digits: int = 4) -> str:
    """So many significant digits, or all of a large number's whole ones."""
    if np.isnan(value):
        return "-"
    if 10**digits - 0.5 <= abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value:#.{digits}g}".removesuffix(".")


def _pvalue(value: float) -> str:
    if np.isnan(value):
        return "-"
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def formatted(table: pd.DataFrame, digits: int = 4) -> pd.DataFrame:
    """A table of numbers as text."""
    text = table.map(lambda value: value if isinstance(value, str) else number(value, digits))
    if "pvalue" in table:
        text["pvalue"] = [_pvalue(value) for value in table["pvalue"]]
    return text


def latex_text(text: object) -> str:
    return "".join(_LATEX.get(character, character) for character in " ".join(str(text).split()))


def _inert(cell: str) -> str:
    """A cell that no spreadsheet will take for a formula. A number stays one, and a dash for none is left empty."""
    if cell == "-":
        return ""
    return f"'{cell}" if _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell


def _cells(table: pd.DataFrame) -> list[list[str]]:
    """A table's headings and then its rows, as strings. Each row begins with its label."""
    return [["", *map(str, table.columns)], *([*map(str, row)] for row in table.itertuples())]


def _text_lines(cells: list[list[str]], label_width: int) -> list[str]:
    """Rows of cells as lines, with at least two spaces between columns."""
    padded = pd.DataFrame([[label.ljust(label_width), *(f" {cell}" for cell in rest)] for label, *rest in cells])
    least_widths = [0] + [10] * (padded.shape[1] - 1)
    return list(padded.to_string(header=False, index=False, col_space=least_widths).split("\n"))


def _labelled(cells: Sequence[Sequence[str]], headings: Sequence[str]) -> pd.DataFrame:
    """A table of rows that each begin with their label."""
    return pd.DataFrame([row[1:] for row in cells], [row[0] for row in cells], headings)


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
        label_width = max((len(row[0]) for grid in grids for row in grid), default=0)
        blocks = [_text_lines(grid, label_width) for grid in grids]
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
        facts = _labelled(self.facts, [""]).to_html(header=False, border=0, classes="msscreen msscreen-facts")
        parts = [_STYLE, f"<h4>{html.escape(self.title)}</h4>", facts]
        for heading, content in self.sections:
            head, *body = _cells(content)
            parts.append(f"<h5>{html.escape(heading)}</h5>")
            parts.append(_labelled(body, head[1:]).to_html(border=0, classes="msscreen", justify="right"))
        return "\n".join(parts + [f"<p>{html.escape(note)}</p>" for note in self.notes])

    def as_latex(self) -> str:
        """The page as plain ``tabular`` environments, which need no package.

        Returns
        -------
        str
        """

        def table(heading: str, columns: str, *groups: Sequence[Sequence[str]]) -> str:
            lines = [
                rf"\noindent\textbf{{{latex_text(heading)}}}\par\noindent",
                rf"\begin{{tabular}}{{{columns}}}",
                r"\hline",
            ]
            for group in groups:
                lines += [" & ".join(map(latex_text, cells)) + r" \\" for cells in group] + [r"\hline"]
            return "\n".join([*lines, r"\end{tabular}\par\medskip"])

        parts = [table(self.title, r"lp{0.65\linewidth}", self.facts)]
        for heading, content in self.sections:
            head, *body = _cells(content)
            parts.append(table(heading, "l" + "r" * content.shape[1], [head], body))
        return "\n\n".join(parts + [rf"\noindent {latex_text(note)}" for note in self.notes])

    def as_csv(self) -> str:
        """The page as comma-separated values. Text that a spreadsheet would run as a formula gets an apostrophe.

        Returns
        -------
        str
        """
        rows: list[Sequence[str]] = [[self.title], *((name.strip(), value) for name, value in self.facts)]
        for heading, content in self.sections:
            rows += [[], [heading], *_cells(content)]
        rows += [[], *([note] for note in self.notes)]
        page = io.StringIO()
        # Quotes keep a label whole even where the list separator is a semicolon.
        csv.writer(page, quoting=csv.QUOTE_ALL, lineterminator="\n").writerows(map(_inert, row) for row in rows)
        return page.getvalue()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
