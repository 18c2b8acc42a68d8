"""Using a published model with no code: `predict`, `evaluate` and `export`."""
