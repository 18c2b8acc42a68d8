"""Plays the driver's part by hand, one event at a time."""

from apodotiko.engine.events import Began, Configured, Folded, Refused, TimerFired
from apodotiko.engine.machine import Engine
from apodotiko.engine.state import State
from apodotiko.plugins import strategy_class
from apodotiko.resources.fleet import Member
from apodotiko.resources.training import TrainingSpec
from tests.support.answers import answered, fitted, measured
from tests.support.resources import training


class Scenario:
    def __init__(
        self,
        clients="abcd",
        price=0.0,
        start=None,
        parameters=0,
        traits=None,
        local=False,
        layers=0,
        needs=None,
        **spec,
    ):
        """`start` is the starting model's metrics. `local` clients keep a state. `layers` are the random ones."""
        defaults = {"stop": {"maxRounds": 1000}, "localTraining": {"epochs": 5, "batchSize": 10}}
        self.spec = TrainingSpec.model_validate(training(**defaults | spec)["spec"])
        self.state, self.commands, self.price = State(self.spec), [], price
        self.engine = Engine(self.state, strategy_class(self.spec.strategy.name)())
        self.configure(clients)
        first = self.running("initialize")
        self.step(
            answered(
                first,
                needs=needs,
                traits={"parameters": parameters, "keeps_client_state": local, "random_layers": layers}
                | (traits or {}),
            )
        )
        for other in [] if needs else list(self.state.other_invocations.values()):
            self.step(measured(other.id, samples=10 if start else 0, metrics=start or {}))

    def step(self, event, at=None):
        commands = self.engine.step(self.state.now if at is None else at, event)
        for invocation in [*self.state.fits.values(), *self.state.other_invocations.values()]:
            if invocation.deadline is None and self.begins_at_once(invocation):
                self.engine.step(self.state.now, Began(invocation.id))
        self.commands += commands
        return commands

    def begins_at_once(self, invocation):
        return invocation.waiting_since is None

    def configure(self, clients=None, at=None, **changes):
        members = [Member(name, usd_per_second=self.price) for name in clients or self.state.clients]
        return self.step(Configured(self.state.spec.changed(**changes), members), at)

    @property
    def training(self):
        return sorted(fit.client for fit in self.state.fits.values())

    def fit_of(self, client):
        return next(fit for fit in self.state.fits.values() if fit.client == client)

    def running(self, action):
        return next(other for other in self.state.other_invocations.values() if other.action == action)

    def answer(self, clients, samples=100, seconds=1.0, at=None):
        for client in clients:
            trained = samples * self.spec.local_training.epochs
            self.step(fitted(self.fit_of(client).id, samples, trained, seconds), at)

    def refuse(self, client, kind="error", message="boom", at=None):
        return self.step(Refused(self.fit_of(client).id, kind, message), at)

    def fold(self, rejected=None, at=None):
        """Gives each client's weight."""
        fold = self.state.fold
        self.step(Folded(fold.id, rejected or {}), at)
        return {update.client: weight for update, weight in zip(fold.updates, fold.weights, strict=True)}

    def play_round(self, **metrics):
        for client in self.training:
            if not self.state.fold:
                self.answer([client])
        self.fold()
        if metrics:
            self.step(measured(self.running("evaluate").id, samples=10, metrics=metrics))

    def wake(self):
        return self.step(TimerFired(), self.state.timer)

    def said(self, kind):
        return [command for command in self.commands if isinstance(command, kind)]
