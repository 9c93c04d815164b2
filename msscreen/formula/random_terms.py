"""The terms such as ``(1|centre)`` in a formula, which are taken out before patsy reads the rest."""

import re
from functools import lru_cache
from typing import TypeAlias

Grouping: TypeAlias = tuple[str, ...]  # the columns whose combinations are the levels of a random effect

_QUOTED = r"'[^']*'|\"[^\"]*\""
_COLUMN = re.compile(r"(?:C\(\s*)?(?:Q\(\s*(?:'([^']*)'|\"([^\"]*)\")\s*\)|([^\W\d]\w*))(?:\s*\))?")
_HOW = "Write each as a term of its own, as in 'x + (1|centre)', '(1|centre) + (1|reader)' or '(1|region/centre)'."


def _masked(text: str, deepest: int) -> str:
    """The text with ``_`` for all that is quoted, or lies inside more than so many brackets."""
    characters = list(re.sub(_QUOTED, lambda quoted: "_" * len(quoted[0]), text))
    depth = 0
    for place, character in enumerate(characters):
        depth += character in "([{"
        if depth > deepest:
            characters[place] = "_"
        depth -= character in ")]}"
    return "".join(characters)


def _split(text: str, separator: str) -> list[str]:
    """The parts of a text between the separators that lie outside every bracket."""
    cuts = [found.start() for found in re.finditer(separator, _masked(text, 0))]
    return [text[start + 1 : stop].strip() for start, stop in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def _groupings(block: str, written: str) -> list[Grouping]:
    """What follows a bar. ``a:b`` is each combination of two columns, and ``a/b`` is both ``a`` and ``a:b``."""
    groupings: list[Grouping] = [()]
    for nested in _split(written, "/"):
        columns = [_COLUMN.fullmatch(each) for each in _split(nested, ":")]
        if not all(columns):
            raise ValueError(
                f"In the formula for {block}, the groups {written!r} of a random effect are not a column's name. "
                "Make them a column of the data; write an awkward name as Q('a name')."
            )
        names = (next(filter(None, each.groups())) for each in columns if each)
        groupings.append((*groupings[-1], *names))
    return groupings[1:]


@lru_cache(64)
def split_random_terms(block: str, text: str) -> tuple[str, tuple[Grouping, ...]]:
    """A right-hand side without its random effects, and the grouping of each."""
    masked = _masked(text, 1)
    groupings = list[Grouping]()
    for term in reversed(list(re.finditer(r"\(([^()|]*)\|\|?([^()|]*)\)", masked))):
        before = masked[: term.start()].rstrip()
        after = masked[term.end() :].lstrip()
        if re.search(r"[\w\])]$", before):  # the brackets of a call, as in I(a | b)
            continue
        if before[-1:] not in ("", "+") or after[:1] not in ("", "+", "-"):
            raise ValueError(f"In the formula for {block}, a random effect is joined to another term. {_HOW}")
        if term[1].strip() != "1":
            raise ValueError(
                f"In the formula for {block}, {text[slice(*term.span())]} would be a random slope, and only the "
                "intercept can be random. Write (1|group), and for slopes that differ x:C(group). If 'or' is meant, "
                "write I(a | b)."
            )
        groupings[:0] = _groupings(block, text[slice(*term.span(2))])
        text = f"{text[: term.start()]}{text[term.end() :]}" if before else f"1{text[term.end() :]}"
        if before:
            text = text[: len(before) - 1] + text[len(before) :]
    distinct = {frozenset(grouping): grouping for grouping in groupings}
    return text, tuple(distinct.values())


def written(grouping: Grouping) -> str:
    """A grouping's term, as a formula has it."""
    return f"(1|{':'.join(name if name.isidentifier() else f'Q({name!r})' for name in grouping)})"
