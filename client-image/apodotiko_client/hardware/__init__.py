"""The cores, the memory and the card that this process has."""
