"""All that depends on the hardware, on JAX's version, or on more than JAX's stable API.

No other package may touch anything private, and this one knows nothing of games. `steps.py` and
`colouring.py` serve sparse games and `Owners`. Whatever else it borrows is only for speed: if a
later JAX takes that away, the answers stay the same.
"""
