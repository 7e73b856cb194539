"""Loops, meshes and derivative rules that hold under all of JAX's transformations."""
