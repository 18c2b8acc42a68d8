"""The helper of secure aggregation: the second party, which takes the masks off a sum."""
