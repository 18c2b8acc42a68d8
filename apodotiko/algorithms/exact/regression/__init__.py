"""Linear, logistic, Poisson and Cox regression."""
