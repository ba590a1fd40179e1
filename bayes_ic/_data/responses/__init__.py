"""Each way of recording an outcome, read into arrays and checked."""
