"""A grid of fits over any assumptions of any model, and what is read from it."""
