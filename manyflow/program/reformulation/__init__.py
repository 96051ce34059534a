"""Special ordered sets, disjunctions and logic, restated with binaries on a copy of the model."""
