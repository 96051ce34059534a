"""Pyomo blocks as matrices, and one adapter for each solver. Knows nothing of networks."""

SOLVERS = {"highs": "Highs", "ipopt": "Ipopt", "piqp": "Piqp", "gurobi": "Gurobi"}
"""Each adapter's module and class. A module is imported only when its solver is wanted."""
