"""Drawing from a posterior by NUTS."""
