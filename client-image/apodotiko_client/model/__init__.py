"""A model's tensors, and the files that hold them."""
