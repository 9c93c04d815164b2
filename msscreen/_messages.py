"""Messages that keep their counts and examples, so that those of a cohort's shards can be joined into one."""

from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any, Self

from msscreen._common import listing, plain

_KEPT = 6  # examples: one more than are shown, so that a list knows when it is cut short


@dataclass(frozen=True)
class Affected:
    """What a message is about. It reads "3 rows", "2 subjects (7, 9)" or "'a', 'b'", by what it has."""

    count: int | None = None
    noun: str = ""
    examples: tuple[Any, ...] = ()
    ascending: bool = False  # the examples of several shards are sorted, as ids are

    def __str__(self) -> str:
        if self.count is None:
            return listing(self.examples)
        noun = self.noun + "s" if self.noun and self.count != 1 else self.noun
        examples = f"({listing(self.examples)})" if self.examples else ""
        return " ".join(filter(None, [f"{self.count:,}", noun, examples]))

    def __add__(self, other: "Affected") -> "Affected":
        count = None if self.count is None or other.count is None else self.count + other.count
        examples = list(dict.fromkeys(self.examples + other.examples))
        if self.ascending:
            with suppress(TypeError):  # ids of types that have no order
                examples = sorted(examples)
        return Affected(count, self.noun, tuple(examples[:_KEPT]), self.ascending)


def first_few(values: Iterable[Any]) -> tuple[Any, ...]:
    return tuple(plain(value) for value in islice(values, _KEPT))


class Message(str):
    """``template.format(**fields)``, which remembers its parts.

    Messages with one ``code`` say the same thing of different subjects. By default it is the template, with every field
    that is no ``Affected``.
    """

    template: str
    fields: dict[str, Any]
    code: Hashable

    @classmethod
    def of(cls, template: str, code: Hashable = None, **fields: Any) -> Self:
        message = cls(template.format(**fields))
        message.template = template
        message.fields = fields
        message.code = code or (template, *(str(each) for each in fields.values() if not isinstance(each, Affected)))
        return message


def code_of(message: str) -> Hashable:
    return message.code if isinstance(message, Message) else message


def joined(messages: Sequence[str], wording: str | None = None) -> str:
    """One message for several with the same code: their counts are added and their examples joined.

    The rest is that of ``wording``; by default of the message with the most fields, and then with the first subject.
    """
    parts = [each for each in messages if isinstance(each, Message)]
    if not parts:
        return messages[0]
    chosen = wording if isinstance(wording, Message) else min(parts, key=_precedence)
    fields = dict(chosen.fields)
    for name, field in chosen.fields.items():
        if isinstance(field, Affected):
            first, *others = (each.fields[name] for each in parts if name in each.fields)
            fields[name] = sum(others, first)
    return Message.of(chosen.template, chosen.code, **fields)


def _precedence(message: Message) -> tuple[int, bool, Any]:
    subjects = message.fields.get("subjects")
    first = subjects.examples[0] if subjects else 0
    return -len(message.fields), isinstance(first, str), first
