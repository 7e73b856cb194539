"""A graph as LLVM's assembly language, as machine code, and as a handler that XLA can call."""
