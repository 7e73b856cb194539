"""Native code for a large program: its arrays lie in memory, and loops run along them."""
