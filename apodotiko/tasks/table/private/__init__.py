"""The task `table` under a privacy budget: noisy surveys, and a reading in which no cell bears on another row."""
