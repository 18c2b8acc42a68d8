"""What runs the other packages together: the commands, the laptop, the simulator, and what reads their results."""
