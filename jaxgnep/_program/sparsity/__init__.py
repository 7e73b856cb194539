"""Derivatives that use the structure of a JAX function's program. Nothing here knows of games."""
