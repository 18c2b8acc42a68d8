"""FedProx (Li et al., 2020): FedAvg whose clients add mu / 2 * |w - w_round|^2 to their loss."""

from apodotiko.engine.state import ClientState, Work
from apodotiko.engine.strategy import Round, Strategy


class FedProx(Strategy):
    def work(self, round: Round, client: ClientState) -> Work:
        return Work(proximal_mu=round.spec.strategy.proximal_mu)
