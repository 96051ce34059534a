"""The tolerances that decide what is feasible, whole, equal or zero, each with its reason.

All are relative, to what each comment says. A method's own tuning stays beside the method.
"""

# Feasibility, from the loosest test to the tightest.
AUDIT = 1e-7
"""Of a row's terms: the violation up to which the audit passes a point."""
AUDIT_FLOOR = 1e-2
"""A row of zeros is measured against this share of what lies beside it, so 1e-9 of that passes."""
DESIGN_ROW = AUDIT / 10
"""Of a side row's terms, for a design whose flows come from a linear program."""
FEASIBILITY = 1e-9
"""Of a row or a limit: what a method allows itself, well inside what the audit does."""
MASTER = 1e-9
"""The simplex method's tolerance in a master's scaled units, on rows and on reduced costs."""
POLE_MARGIN = 1e-11
"""Of a pole: how far flow stays below it, so that the cost is finite after any rounding."""

WHOLE = 1e-6
"""How far from a whole number a relaxation's value may be and still count as one."""

# When two numbers are the same.
LAST_DIGITS = 4e-15
"""Between two objectives that a few operations set apart. The later solution wins such a tie."""
ROUNDING = 1e-13
"""Between two values that were worked out in different ways."""
SUMMATION = 1e-12
"""Of the terms of a long sum: what their order may change."""
CANCELLATION = 1e-9
"""Of the terms that a slack or a reduced cost is the difference of. Less than this is zero."""

# When a gap is closed.
SOLVER_GAP = 1e-9
"""The narrowest gap that HiGHS or Ipopt is held to, whatever was asked."""
LEAST_GAP = 1e-11
"""A gap that no other method would narrow."""
ZERO_OBJECTIVE = 1e-9
"""Of the objective's unit: below this a relative gap means nothing, and the absolute one counts."""
