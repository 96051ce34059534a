import pytest

from tests.units import judge


@pytest.mark.parametrize("seed", range(60))
def test_no_answer_is_wrong_in_any_units(seed):
    verdict, seen = judge(seed)
    assert verdict != "wrong", seen
    if " auto on " in seen:
        assert verdict == "right", seen
