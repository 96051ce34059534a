"""The record of a run: its settings, its tracker and its result."""
