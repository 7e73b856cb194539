"""Reading traced programs: one flat form, and one table of the primitives that are understood."""
