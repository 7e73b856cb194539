"""Linear algebra for Newton systems. Nothing here knows of games or iterations."""
