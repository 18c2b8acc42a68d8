"""The task images: a classifier from folders of photos."""
