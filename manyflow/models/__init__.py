"""The kinds of problem and their Pyomo formulations. No algorithms."""
