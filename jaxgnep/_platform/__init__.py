"""All that depends on the hardware, on JAX's version, or on more than JAX's stable API.

No other package may touch anything private, and this one knows nothing of games. Whatever it
borrows is only for speed: if a later JAX takes it away, the answers stay the same.
"""
