"""A Table 1, and Kaplan-Meier curves."""
