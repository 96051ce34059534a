"""Compiled shortcuts that several methods share. Each has a Pyomo twin in the tests."""
