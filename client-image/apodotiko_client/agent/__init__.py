"""Takes requests, holds the URLs, and encodes and uploads results."""
