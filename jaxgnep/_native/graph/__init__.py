"""A program as operations on single numbers, and the passes that order and place them."""
