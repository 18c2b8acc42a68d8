"""What the commands `status`, `model`, `describe` and `doctor` read from a cluster, with the user's own rights."""
