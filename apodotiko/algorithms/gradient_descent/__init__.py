"""Clients train the model, and the server steps along the mean of their changes."""
