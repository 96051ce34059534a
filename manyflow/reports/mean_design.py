"""The value of the stochastic solution: what planning for the mean demand would have cost."""

from manyflow.decomposition.methods import as_method
from manyflow.errors import ManyflowError
from manyflow.models.base import Subject, flow_program
from manyflow.models.forms import Form
from manyflow.models.scenarios import ScenarioDesign
from manyflow.search.result import Result
from manyflow.search.settings import Settings
from manyflow.search.tracker import Tracker

_SECONDS = 2.0, 15.0  # The least and the most for each of the two solves.


def beside_mean_design(result: Result) -> str:
    """In a sentence. It designs for the mean demand, and routes every scenario over that design."""
    problem = result.problem
    if not isinstance(problem, ScenarioDesign) or result.objective is None:
        return "A stored result does not say what the design for the mean demand would have cost."
    settings = Settings(1e-4, min(max(result.seconds / 2, _SECONDS[0]), _SECONDS[1]))
    mean, model = problem.for_mean_demand().finished_model(Form()), problem.finished_model(Form())
    if _solved(mean, settings).objective is None:
        return "No design for the mean demand was found to compare with."
    for name in ("open", "modules", "setup"):
        for index, variable in getattr(mean, name, {}).items():
            getattr(model, name)[index].bounds = (variable.value or 0,) * 2
    held = _solved(model, settings)
    if held.status == "infeasible":
        return f"The design for the mean demand would not do: {held.message}."
    if held.objective is None:
        return "The design for the mean demand could not be valued in time."
    more = (held.objective - result.objective) / (abs(result.objective) or 1)
    return (
        f"The design for the mean demand would have cost {held.objective:,.8g} in expectation, "
        f"{abs(more):.1%} {'more' if more >= 0 else 'less'} than this one."
    )


def _solved(subject: Subject, settings: Settings) -> Result:
    tracker = Tracker("auto", settings)
    try:
        return as_method("auto").attempt(flow_program(subject), tracker)
    except ManyflowError as error:
        return tracker.result("stalled", str(error))
