"""The gradient that NUTS needs, as a list of vector operations that one compiled loop runs."""
