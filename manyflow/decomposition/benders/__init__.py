"""Generalized Benders decomposition, with one cut per iteration or with split cuts."""
