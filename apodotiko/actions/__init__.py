"""One module for each kind of work: its request and result, its objects, and the rule by which a site releases it."""

# Importing an action registers it.
from apodotiko.actions import compare, count, evaluate, fit, initialize, merge, publish, survey  # noqa: F401
