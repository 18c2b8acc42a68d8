"""Gradient descent on a client's data."""
