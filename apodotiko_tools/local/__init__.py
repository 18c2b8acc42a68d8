"""Runs a training on this machine."""
