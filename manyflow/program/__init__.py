"""The flow program that every method sees, and how a Pyomo model is recognised as one."""
