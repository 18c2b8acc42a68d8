"""A task with its model and data, and what is kept between jobs so that the next one is quick."""
