"""The audit that stands between every method and its result.

It works on the flow program in the user's own units, and shares no code with any method or solver.
"""
