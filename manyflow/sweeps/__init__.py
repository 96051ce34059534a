"""Scenario sweeps: a table of changes in, and a table of results out."""
