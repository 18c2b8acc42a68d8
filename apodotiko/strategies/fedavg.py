"""FedAvg (McMahan et al., 2017): a random selection, everyone waited for, weights by sample count."""

from apodotiko.engine.strategy import Strategy


class FedAvg(Strategy):
    """The defaults of `Strategy` are this algorithm."""
