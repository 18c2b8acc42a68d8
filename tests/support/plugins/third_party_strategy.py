from apodotiko import Strategy


class FirstTwo(Strategy):
    def select(self, round, available):
        return available[: round.spec.strategy.config.get("places", 2)]
