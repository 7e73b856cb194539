"""The corners of a traced function: finding them, and giving each a weight."""
