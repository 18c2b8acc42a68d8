"""Tasks on public data sets, for the paper's experiments and for trying things out."""
