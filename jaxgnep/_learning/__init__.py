"""Equilibria inside models that are trained. Built on the public names."""
