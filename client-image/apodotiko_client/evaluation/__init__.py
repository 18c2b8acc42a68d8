"""Measures a model, and compares it with one that was trained alone."""
