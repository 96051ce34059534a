import numpy as np
import pytest

import manyflow as mf
from tests.designs import tiny_tables
from tests.samples import CANAD, MULGEN


def read(tmp_path, text, **options):
    (tmp_path / "design").write_text(text)
    return mf.read(tmp_path / "design", **options)


@pytest.mark.parametrize("method", ["auto", "monolith"])
@pytest.mark.parametrize(
    ("text", "options", "objective", "opened"),
    [
        (CANAD, {}, 23, [1, 1, 0]),
        (CANAD.partition("\n")[2], {}, 23, [1, 1, 0]),
        (CANAD, {"demand_scale": 2}, 70, [1, 1, 1]),
        (MULGEN, {}, 54, [0, 1, 1]),
    ],
)
def test_small_files(tmp_path, text, options, objective, opened, method):
    result = mf.solve(read(tmp_path, text, **options), method)
    assert (result.objective, result.links["open"].tolist()) == (pytest.approx(objective), opened)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CANAD[:-6], "line 6: the file has 1 commodities but declares 2; it may be truncated"),
        (CANAD.replace("20 30", "20 -30"), "line 5: fixed_cost is negative"),
        (CANAD.replace("1 3 3 20", "1 4 3 20"), "line 5: unknown node 4"),
        (CANAD.replace("2 3 1\n", "3 1 1\n"), "unreachable demand.*3 -> 1"),
        (MULGEN[:-7], "commodity 2 needs one origin and one destination"),
        (MULGEN.replace("2 1 1\n", "7 1 1\n"), "line 6: unknown commodity"),
    ],
)
def test_bad_files(tmp_path, text, message):
    with pytest.raises(mf.InputError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize("text", [CANAD, MULGEN])
def test_any_damage_gives_a_problem_or_an_input_error(tmp_path, text):
    random, outcomes = np.random.default_rng(2), set()
    for _ in range(300):
        start, scrap = (
            random.integers(len(text)),
            random.choice(["", "-", "\n", " ", "nan", "9" * 30, "0"]),
        )
        try:
            outcomes.add(
                read(
                    tmp_path, text[:start] + scrap + text[start + random.choice([0, 1, 3, 99]) :]
                ).summary()["cost"]
            )
        except mf.InputError:
            outcomes.add("refused")
    assert outcomes >= {"fixed, linear", "refused"}


def test_tables_with_costs_and_bounds_by_commodity():
    links, demand = tiny_tables(0)
    own = {"commodity": [0, 2], "link": [4, 7], "cost": [99, None], "bound": [None, 0]}
    table = mf.from_tables(links, demand, commodity_links=own).commodities
    assert table.cost[(table.commodity == 0) & (table.link == 4)].tolist() == [99]
    assert len(table.link) == 3 * 8 - 1
    with pytest.raises(mf.InputError, match="commodity_links, row 1: link must be from 0 to 7"):
        mf.from_tables(links, demand, commodity_links=own | {"link": [4, 8]})


def test_the_generator_has_the_ratios_that_were_asked_for():
    design = mf.read("design:10,40,12,capacity=3,fixed=0.1,seed=4")
    summary, network = design.summary(), design.network
    assert (summary["capacity_ratio"], summary["fixed_cost_ratio"]) == pytest.approx((3, 0.1))
    assert len(set(zip(network.tail, network.head, strict=True))) == 40
    assert (network.tail != network.head).all()
