"""Real training on a virtual clock."""
