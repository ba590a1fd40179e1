"""Finding a mode, and the normal approximation around it."""
