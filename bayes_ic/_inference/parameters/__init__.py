"""The parameter vector: its blocks, bounds and scales."""
