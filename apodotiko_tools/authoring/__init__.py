"""Helps a user write a task: a project to start from, and a trial before the cluster."""
