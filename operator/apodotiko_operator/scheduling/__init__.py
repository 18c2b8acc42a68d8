"""Which pods exist, for all trainings at once."""
