"""Every decision of a training, as a state machine with no I/O, clock or threads."""
