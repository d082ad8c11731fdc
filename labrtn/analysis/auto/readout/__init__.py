"""Turns the best fit into a result, and checks it against the data."""
