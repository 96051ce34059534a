"""Decisions over an equilibrium: descent on adjoint gradients, and a tree for binary ones."""
