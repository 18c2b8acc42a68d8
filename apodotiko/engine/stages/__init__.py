"""The stages of a training. Each opens its own actions, and owns its part of the state."""
