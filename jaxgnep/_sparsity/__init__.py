"""The sparse derivative of a JAX function. Nothing here knows of games."""
