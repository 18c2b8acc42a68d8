"""`apodotiko describe`: what the clients' surveys say about their data."""
