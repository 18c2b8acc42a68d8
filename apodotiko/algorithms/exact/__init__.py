"""Models that need only sums over rows, and so are those of the pooled rows."""
