"""Compiled graph code that the methods share. Each shortcut has a Pyomo twin in the tests."""
