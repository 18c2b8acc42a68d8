"""A training's folder in the store: who holds it, and what becomes of it after a deletion."""
