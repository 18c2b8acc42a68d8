"""The trainer, and what it keeps between jobs so that the next one is quick."""
