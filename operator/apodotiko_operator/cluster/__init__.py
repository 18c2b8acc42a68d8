"""The objects that the operator makes in a cluster, and what it sees of them there."""
