"""How each primitive of the table becomes operations on cells."""
