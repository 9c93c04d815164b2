"""Several fits' hazard and odds ratios side by side, in the words of a paper: as a table, and as a forest plot."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from msscreen._common import check_choice, suggestion
from msscreen._docs import documented
from msscreen.base import plots
from msscreen.base.summary import latex_text
from msscreen.formula.blocks import Block, effect_names
from msscreen.formula.design import Design
from msscreen.formula.formula import names_in
from msscreen.inference.quantity import LOGIT, Method, scale_of
from msscreen.panel.results.results import PanelResults

if TYPE_CHECKING:
    from maketables import ETable
    from matplotlib.axes import Axes

Fits: TypeAlias = PanelResults[Any] | Mapping[Any, PanelResults[Any]]
Labels: TypeAlias = Mapping[str, str] | None

_KINDS = {"HR": "hazard ratio", "OR": "odds ratio", "TR": "time ratio"}
_FORMATS = ".docx", ".tex", ".html"
_CELL = "b:.2f (lower:.2f, upper:.2f)"
_HEAD = '<!DOCTYPE html>\n<meta charset="utf-8">\n'
_ARGUMENTS = {
    "fits": """fits : results, or dict of results by name
        Of a ``ScreeningModel`` or a ``MultiStateModel``.""",
    "labels": """labels : dict, optional
        Your own words for a column, such as ``{"bmi": "Body mass index"}``; for a block; or for a whole row, by the
        name of its parameter.""",
}


def _factor_words(design: Design, code: str, suffix: str | None, labels: Mapping[str, str]) -> str:
    """One factor of a column. patsy's ``suffix`` is a level, or the number of a spline's column."""
    variables = [name for name in names_in(design.block, code) if name in design.variables]
    bare = len(variables) == 1 and re.fullmatch(r"(C\()?(Q\(.*?\)|\w+)(,.*\)|\))?", code)
    words = labels.get(code) or (labels.get(variables[0], variables[0].replace("_", " ")) if bare else code)
    levels = design.factors[code].levels
    if suffix is None or (suffix == "T.True" and levels == [False, True]):
        return words
    if levels and suffix.startswith("T."):
        codings = [matrix for product in design.products for own, matrix in product if own == code]
        contrast = min((matrix for matrix in codings if matrix is not None), key=np.size)
        return f"{words} ({suffix[2:]} vs {levels[np.abs(contrast).sum(axis=1).argmin()]})"
    return f"{words} ({suffix})"


def _column_words(block: Block, labels: Mapping[str, str]) -> dict[str, str]:
    """By parameter: what its column stands for."""
    assert block.design is not None
    words = {}
    for codes, first, stop in block.terms.values():
        pattern = re.compile(":".join(rf"{re.escape(code)}(?:\[(.*?)\])?" for code in codes), re.DOTALL)
        for name, column in zip(block.names[first:stop], block.columns[first:stop], strict=True):
            if not codes:
                words[name] = ""
            elif found := pattern.fullmatch(column):
                parts = zip(codes, found.groups(), strict=True)
                words[name] = " \N{MULTIPLICATION SIGN} ".join(
                    _factor_words(block.design, *part, labels) for part in parts
                )
    return words


def _ratios(results: PanelResults[Any], labels: Mapping[str, str], alpha: float, method: Method) -> list[pd.DataFrame]:
    """Each block's ratios by parameter, with their ``block``, ``kind`` and ``label``."""
    fit = results._fit
    hazards = fit.process.hazards
    tables = []
    for name, block in fit.layout.blocks.items():
        kind = "HR" if name in hazards else "TR" if block.is_rate else "OR"
        if effect_names(block) and (kind != "OR" or scale_of(block) is LOGIT):
            table = fit.ratios([block], alpha, method, -1.0 if kind == "TR" else 1.0)
            words = _column_words(block, labels)
            spoken = name.replace("->", " to ").replace("_", " ")
            heading = labels.get(name, spoken[0].upper() + spoken[1:])
            rows = [labels.get(each, f"{heading} {kind}: {words.get(each, each)}".rstrip(": ")) for each in table.index]
            tables.append(table.assign(block=name, kind=kind, label=rows))
    return tables


def _side_by_side(
    fits: Fits, labels: Labels, alpha: float, method: Method
) -> tuple[dict[Any, PanelResults[Any]], pd.DataFrame]:
    """The fits by name; and their ratios block by block, each with the number of its ``fit``."""
    named = dict(fits) if isinstance(fits, Mapping) else {"": fits}
    if not named or not all(isinstance(each, PanelResults) for each in named.values()):
        raise ValueError("fits must be what fit() returns for a model of histories, or a dict of those by name.")
    blocks = [block for each in named.values() for block in each._fit.layout.blocks.values()]
    known = [name for block in blocks for name in (block.name, *block.names, *block.variables)]
    known += [code for block in blocks if block.design for code in block.design.factors]
    for key in labels or ():
        if key not in known:
            raise ValueError(f"labels names {key!r}, which is in none of the fits. {suggestion(key, known)}")
    tables = [_ratios(each, labels or {}, alpha, method) for each in named.values()]
    filled = [table.assign(fit=number) for number, own in enumerate(tables) for table in own if len(table)]
    if not filled:
        raise ValueError("The fits have no ratios to show. Give a rate or a probability a covariate.")
    ratios = pd.concat(filled)
    if (twice := ratios.duplicated(["fit", "label"])).any():
        raise ValueError(f"Two rows would both be called {ratios['label'][twice].iloc[0]!r}. Give labels that differ.")
    return named, ratios.iloc[np.argsort(pd.factorize(ratios["block"])[0], kind="stable")]


@dataclass(frozen=True)
class _FitColumn:
    """One fit, in the plug-in format of maketables. It would read the fit itself as coefficients."""

    results: PanelResults[Any]
    __maketables_coef_table__: pd.DataFrame

    def __maketables_stat__(self, key: str) -> object:
        fit = self.results._fit
        if key == "N":
            return int(self.results.nobs)
        return None if fit.bayesian or fit.copies or fit.engine.weighted else f"{fit.aic:,.1f}"


@documented(_ARGUMENTS)
def paper_table(
    fits: Fits,
    path: str | PathLike[str] | None = None,
    *,
    labels: Labels = None,
    alpha: float = 0.05,
    method: Method = None,
) -> "ETable":
    """A table with a column of hazard and odds ratios for each fit. It needs the ``tables`` extra.

    Parameters
    ----------
    $fits
    path : str or Path, optional
        A file to write, or to replace: Word (``.docx``), LaTeX (``.tex``) or HTML (``.html``).
    $labels $alpha $method

    Returns
    -------
    maketables.ETable
        It shows in a notebook. For LaTeX give ``path``, which escapes your text; the table's own methods do not.
    """
    try:
        from maketables import ETable
    except ImportError:
        raise ImportError("paper_table needs maketables: pip install 'msscreen[tables]'") from None
    suffix = None if path is None else Path(path).suffix.lower()
    if suffix is not None:
        check_choice("the file's suffix", suffix, _FORMATS)
    named, ratios = _side_by_side(fits, labels, alpha, method)
    # maketables would rewrite a row's name at any colon or bracket, so each goes by its number.
    keys, rows = pd.factorize(ratios["label"])
    ratios = ratios.set_axis([f"row{key}" for key in keys]).rename(columns={"estimate": "b", "pvalue": "p"})
    ratios = ratios.reindex(columns=["b", "se", "p", "lower", "upper", "fit", "kind"])
    columns = [
        _FitColumn(each, ratios[ratios["fit"] == number].iloc[:, :5]) for number, each in enumerate(named.values())
    ]
    kinds = "; ".join(f"{kind}, {_KINDS[kind]}" for kind in ratios["kind"].unique())
    comparable = len({each._engine.identity() for each in named.values()}) == 1
    comparable &= all(column.__maketables_stat__("aic") for column in columns)

    def table(text: Callable[[object], str] = str) -> "ETable":
        return ETable(
            columns,
            coef_fmt=_CELL,
            labels={f"row{key}": text(row) for key, row in enumerate(rows)},
            order=[f"row{key}" for key in range(len(rows))],
            exact_match=True,
            model_heads=[text(name) for name in named],
            head_order="h" if isinstance(fits, Mapping) else "",
            model_stats=["N", "aic"] if comparable else ["N"],
            model_stats_labels={"N": "Subjects"},
            notes=text(f"{kinds}. In brackets are {100 * (1 - alpha):g}% intervals."),
        )

    if path is not None and suffix == ".docx":
        table().make("docx").save(str(path))
    elif path is not None:
        page = table(latex_text).make("tex") if suffix == ".tex" else _HEAD + table().make("gt").as_raw_html()
        Path(path).write_text(page, encoding="utf-8")
    return table()


@documented(_ARGUMENTS)
def plot_ratios(
    fits: Fits, *, labels: Labels = None, alpha: float = 0.05, method: Method = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw the hazard and odds ratios of one or more fits as a forest plot.

    Parameters
    ----------
    $fits $labels $alpha $method $ax

    Returns
    -------
    $axes
    """
    named, ratios = _side_by_side(fits, labels, alpha, method)
    kinds = " or ".join(_KINDS[kind] for kind in ratios["kind"].unique()).capitalize()
    return plots.forest(
        ratios.set_index("label"), f"{kinds}, with its {100 * (1 - alpha):g}% interval", ax, list(named)
    )
