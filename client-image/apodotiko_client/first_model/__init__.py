"""A training's first model: the task's own, or spec.initialModel."""
