"""Published optima and flows."""

import numpy as np
import pytest

import manyflow as mf
from benchmarks.common import DATA, read_reference, references
from tests.helpers import assert_conserves_flow, public


def rows(*folders):
    if not (DATA / "reference.csv").exists():
        return [pytest.param(None, marks=pytest.mark.skip("needs public data; set MANYFLOW_DATA"))]
    return [pytest.param(row, id=f"{row['file']} {row['options']}") for row in references(*folders)]


@pytest.mark.parametrize("row", rows("tntp", "pisa", "arc-demand-pairs"))
def test_reference_value(row):
    public(row["file"])
    problem, tolerance = read_reference(row), float(row["rel_tol"])
    if problem.summary()["origins"] * problem.network.link_count > 1_500_000:
        pytest.skip("left to the benchmarks, for its size")
    result = mf.solve(problem, gap=tolerance / 4)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(float(row["value"]), rel=tolerance)
    assert_conserves_flow(problem, result.flow)


@pytest.mark.parametrize(
    ("folder", "options"),
    [
        ("SiouxFalls", {}),
        ("Anaheim", {}),
        ("Barcelona", {}),
        ("Winnipeg", {}),
        ("Chicago-Sketch", {"distance_weight": 0.04, "toll_weight": 0.02}),
    ],
)
def test_published_flows(folder, options):
    path = public(f"tntp/{folder}")
    published = np.loadtxt(next(path.glob("*_flow.tntp")), skiprows=1)
    problem = mf.read(path, **options)
    links, columns = mf.solve(problem, gap=1e-14).links, problem.network.columns
    rising = columns["free_flow_time"] * columns["b"] * columns["power"] > 0
    assert links.cost.to_numpy() == pytest.approx(published[:, 3], rel=1e-7)
    assert links.flow[rising].to_numpy() == pytest.approx(published[rising, 2], abs=0.01)
