"""What goes into a paper: fair ratios, sizes, and pictures whose labels can be read."""

from itertools import combinations

import networkx as nx
import numpy as np
import pytest

import manyflow as mf


def test_a_run_that_was_stopped_has_no_speedup_and_each_has_its_size():
    problem = mf.read("city:4,5")
    table = mf.compare(problem, ["monolith", "auto", mf.FrankWolfe(max_iterations=2)])
    assert table.status.tolist() == ["optimal", "optimal", "iteration_limit"]
    assert table.speedup.notna().tolist() == [True, True, False]
    links = problem.network.link_count
    assert table.variables.tolist() == [(5 + 1) * links, links, links]


def test_a_stopped_monolith_is_no_baseline():
    class Stopped(mf.Monolith):
        def solve(self, program, tracker):
            super().solve(program, tracker)
            tracker.bound = -np.inf
            return tracker.result("time_limit")

    table = mf.compare(mf.read("braess"), [Stopped(), "auto"])
    assert table.objective.notna().all() and table.speedup.isna().all()


def overlaps(texts):
    texts[0].figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in texts if text.get_visible() and text.get_text()]
    return sum(a.overlaps(b) for a, b in combinations(boxes, 2))


def test_no_label_of_a_crowded_map_covers_another():
    towns = nx.relabel_nodes(nx.cycle_graph(40), "Long town name {}".format)
    places = np.random.default_rng(0).normal(size=(40, 2)) ** 3
    nx.set_node_attributes(towns, dict(zip(towns, places, strict=True)), "pos")
    problem = mf.from_graph(towns, {tuple(towns)[:2]: 1}, fill={"capacity": 9})
    texts = mf.plot_network(mf.solve(problem)).texts
    assert sum(text.get_visible() and bool(text.get_text()) for text in texts) == 40
    assert not overlaps(texts)


@pytest.mark.parametrize("seconds", [(0.00101, 0.00125), (0.002, 0.03), (1e-4, 900)])
def test_no_tick_of_a_convergence_plot_covers_another(seconds):
    table = mf.compare(mf.read("braess"), ["auto", "ncp"])
    table.attrs["histories"] = [[mf.Progress(1, own, 2.0, 1.0, 0.5)] for own in seconds]
    for axes in mf.plot_convergence(table):
        assert not overlaps(axes.get_xticklabels(which="both"))


def test_each_estimate_of_the_benders_master_says_what_it_is_of():
    model = mf.formulate(mf.read("bottleneck:2,2,2,perturb=0.2"))
    master = mf.solve(model, "benders").master
    assert [own.name for i in master.theta for own in master.arguments[i]] == [
        flow.name for flow in model.flow.values()
    ]


@pytest.mark.parametrize("command", ["", "solve", "sweep", "check", "compile"])
def test_help_shows_no_type_and_cuts_nothing_short(run, command, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    text = run(*command.split(), "--help")[1]
    assert not any(
        part in text for part in ("<bool>", "<str>", "<path>", "\N{HORIZONTAL ELLIPSIS}")
    )
    assert command not in ("", "solve") or text.count("\n manyflow ") == 3
