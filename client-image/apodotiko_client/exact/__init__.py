"""A client's and the evaluator's part in an exact model."""
