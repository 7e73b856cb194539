"""From arguments to a `Solution`: compiling, batches and devices."""
