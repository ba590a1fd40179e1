"""Whether a result can be trusted, and whether its model fits the data."""
