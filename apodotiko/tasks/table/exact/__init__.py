"""The exact models of the task `table`: regressions, boosted trees, and the description of groups."""
