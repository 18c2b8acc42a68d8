"""The trainer's work under a privacy budget: exact sums over persons, each of whom can add only so much."""
