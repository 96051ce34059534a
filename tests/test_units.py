"""Seeded draws. Their modules run many more from the command line."""

import pytest

from tests import draws, scales, units
from tests.verdicts import assert_mostly_right


@pytest.mark.parametrize(("first", "least"), [(0, 13), (20, 13), (40, 13)])
def test_no_answer_is_wrong_in_any_units(first, least):
    found = assert_mostly_right(units.judge, range(first, first + 20), least)
    assert [seen for verdict, seen in found if " auto on " in seen and verdict != "right"] == []


@pytest.mark.parametrize("first", [0, 28])
def test_sequences_of_edits_agree_with_an_independent_milp(first):
    assert_mostly_right(draws.judge, range(first, first + 28), 25)


@pytest.mark.parametrize("first", [0, 25])
def test_a_giant_pair_or_a_tiny_objective_changes_no_answer(first):
    assert_mostly_right(scales.judge, range(first, first + 25), 22)
