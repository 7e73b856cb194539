"""Equilibria inside models that are trained."""
