"""The fold: streams updates into a new model, with numpy alone."""
