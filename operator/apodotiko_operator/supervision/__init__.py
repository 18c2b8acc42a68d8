"""All trainings of the operator that leads."""
