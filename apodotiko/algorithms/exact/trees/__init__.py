"""Gradient-boosted trees, grown a level at a time from histograms."""
