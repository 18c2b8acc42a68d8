"""The custom resources: one source for the CRDs, the reference page and local errors."""
