"""Path generation with second-order flow shifts: the fast engine for convex routing.

Other families may use the engine through the names here.
"""

from manyflow.decomposition.path_newton.engine import check_fits, first_fit, require_fit, run

__all__ = ["check_fits", "first_fit", "require_fit", "run"]
