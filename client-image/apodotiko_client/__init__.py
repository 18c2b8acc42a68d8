"""The client function: trains and evaluates a task on the data that it holds."""
