"""The messages of a cohort's shards join into the one that the whole cohort would give."""

import pickle

from msscreen._messages import Affected, Message, code_of, first_few, joined


def about(ids, name="x"):
    subjects = Affected(len(ids), "subject", first_few(ids), ascending=True)
    return Message.of("Column {name!r} is missing for {subjects}.", name=name, subjects=subjects)


def test_counts_are_added_and_the_first_ids_are_kept():
    assert about([9]) == "Column 'x' is missing for 1 subject (9)."
    assert joined([about([9]), about([2, 30])]) == "Column 'x' is missing for 3 subjects (2, 9, 30)."
    odd, even = (about(range(first, 2000, 2)) for first in (1, 0))
    assert joined([odd, even]) == "Column 'x' is missing for 2,000 subjects (0, 1, 2, 3, 4, ...)."


def test_text_that_looks_like_a_count_or_a_field_stays_as_it_is():
    name = "{subjects} of 7 rows"
    parts = [pickle.loads(pickle.dumps(about(ids, name))) for ids in (["b, 3 subjects"], ["a"])]
    assert joined(parts) == "Column '{subjects} of 7 rows' is missing for 2 subjects ('a', 'b, 3 subjects')."
    assert code_of(parts[0]) == code_of(parts[1]) != code_of(about(["a"]))
