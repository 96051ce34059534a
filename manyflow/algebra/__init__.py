"""Small symbolic expressions, shared by link costs and by the solvers' derivatives."""
