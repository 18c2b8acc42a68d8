"""Reads finished runs, and shows them side by side."""
