"""The built-in tasks. Each is registered in the entry point group `apodotiko.tasks`."""
