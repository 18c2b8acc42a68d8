"""Which pods exist, and whose work each of them gets."""
