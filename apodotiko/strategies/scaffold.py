"""SCAFFOLD (Karimireddy et al., 2020): control variates correct each client's drift; updates weigh the same."""

from apodotiko.engine.state import Update
from apodotiko.engine.strategy import Round, Strategy


class Scaffold(Strategy):
    uses_control_variates = True

    def weight(self, round: Round, update: Update) -> float:
        return 1.0
