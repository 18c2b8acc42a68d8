"""What the operator, the local runner and the simulator share: they carry out commands and report events."""
