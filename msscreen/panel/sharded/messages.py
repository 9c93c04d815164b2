"""One message for a whole cohort, from those of its shards: counts are added, and lists of examples are joined."""

import ast
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

_COUNT = re.compile(r"\b(\d[\d,]*) (subject|row|death|of them)s?\b")
_VALUE = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|-?\d+(?:\.\d+)?(?:e[-+]\d+)?"""
_LIST = re.compile(
    rf"(subjects? \(|\(index |\bhas |unknown \w+ |values in )((?:{_VALUE})(?:, (?:{_VALUE}))*)(, \.\.\.)?"
)
_SHOWN = 5


def topic(message: str) -> str:
    """Its first sentence, without the particulars."""
    return _COUNT.sub(r"\2", _LIST.sub(lambda found: _lead(found), message)).split(". ")[0]


def _lead(found: re.Match[str]) -> str:
    return found[1].replace("subjects", "subject")


def _values(found: re.Match[str]) -> list[Any]:
    return list(ast.literal_eval(f"[{found[2]}]"))


def _first_subject(message: str) -> tuple[bool, Any]:
    ids = [_values(found)[0] for found in _LIST.finditer(message) if _lead(found) == "subject ("]
    return (isinstance(ids[0], str), ids[0]) if ids else (False, 0)


def joined(messages: Sequence[str], wording: str | None = None) -> str:
    """Of messages on one topic. By default it has the wording of the fullest, or of that with the first subject."""
    counts = Counter[str]()
    lists = defaultdict[str, list[Any]](list)
    cut = set[str]()
    for message in messages:
        for number, noun in _COUNT.findall(message):
            counts[noun] += int(number.replace(",", ""))
        for found in _LIST.finditer(message):
            lists[_lead(found)] += _values(found)
            cut.update([_lead(found)] * bool(found[3]))

    def listed(found: re.Match[str]) -> str:
        values = list(dict.fromkeys(lists[_lead(found)])) or _values(found)
        if found[1].startswith(("subject", "(index")):
            with suppress(TypeError):
                values = sorted(values)
        more = len(values) > _SHOWN or _lead(found) in cut
        return found[1] + ", ".join(map(repr, values[:_SHOWN])) + ", ..." * more

    def counted(found: re.Match[str]) -> str:
        count = counts[found[2]]
        noun = found[2]
        return f"{count:,} {noun}" + "s" * (count != 1 and noun != "of them")

    wording = wording or min(messages, key=lambda each: (-len(_COUNT.findall(each)), _first_subject(each)))
    return _COUNT.sub(counted, _LIST.sub(listed, wording))


def by_topic(messages: Iterable[str]) -> dict[str, list[str]]:
    groups = defaultdict(list)
    for message in messages:
        groups[topic(message)].append(message)
    return groups
