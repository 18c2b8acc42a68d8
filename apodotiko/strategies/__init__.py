"""One file for each strategy. Each is registered in the entry point group `apodotiko.strategies`."""
