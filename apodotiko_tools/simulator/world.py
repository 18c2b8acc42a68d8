"""The virtual clock, and the simulated fleet's answers on it."""

import heapq
import math
import random
from dataclasses import dataclass, field
from typing import Annotated

from pydantic import Field

from apodotiko.actions.fit import FitResult
from apodotiko.engine.events import Answered, Began, Event, Refused
from apodotiko.engine.state import Invocation, State
from apodotiko.resources.fleet import Member
from apodotiko_tools.simulator.profile import HardwareClass, Profile


@dataclass
class World:
    """Stored in the checkpoint, so that a resumed simulation goes on as if it had never stopped."""

    profile: Profile
    hardware: dict[str, HardwareClass]
    samples: dict[str, int] = field(default_factory=dict)
    warm_until: dict[str, float] = field(default_factory=dict)
    agenda: list[tuple[float, int, int, Annotated[Event, Field(discriminator="type")]]] = field(default_factory=list)
    scheduled: int = 0

    def members(self, partitions: dict[str, tuple[int, int] | None]) -> list[Member]:
        return [
            Member(name, it.name, it.usd_per_second, it.usd_per_invocation, partitions[name])
            for name, it in self.hardware.items()
        ]

    def schedule(self, at: float, event: Event) -> None:
        """At one moment, fits begin last: a training that has just reached its target starts none."""
        self.scheduled += 1
        heapq.heappush(self.agenda, (at, int(isinstance(event, Began)), self.scheduled, event))

    def next_event(self) -> tuple[float, Event]:
        at, _, _, event = heapq.heappop(self.agenda)
        return at, event

    def begin(self, state: State, invocation: Invocation) -> Began:
        """Decides how the fit will end. The draws depend on the seed, the client and its count of invocations."""
        profile, spec, client = self.profile, state.spec, state.clients[invocation.client or ""]
        draw = random.Random(f"fit/{spec.seed}/{client.index}/{client.invocations}").random
        samples = self.samples[client.name]
        trained = invocation.work.samples_of(samples * (invocation.work.epochs or spec.local_training.epochs))
        if invocation.noise:
            trained = math.ceil(samples * invocation.noise.sampling_rate)
        duration = self.hardware[client.name].fit_seconds(trained * spec.simulation.work_factor, draw())
        cold = state.now > self.warm_until.get(client.name, -1)
        ready_at = state.now + cold * profile.cold_start_seconds + profile.transfer_seconds
        ends_at, timeout_at, fate = ready_at + duration, state.now + spec.invocation_timeout_seconds, draw()
        result = FitResult(samples=samples, trained_samples=trained, duration_seconds=duration)
        answer: Event = Answered(invocation.id, result, cold)
        if not samples:
            ends_at, answer = ready_at, Refused(invocation.id, "empty", "it has no training samples")
        elif fate < profile.failure_rate:
            ends_at, answer = ready_at + duration * draw(), Refused(invocation.id, "error", "a simulated failure")
        elif fate < profile.failure_rate + profile.drop_out_rate:
            ends_at = timeout_at
        if ends_at < timeout_at:
            self.schedule(ends_at, answer)
        self.warm_until[client.name] = min(ends_at, timeout_at) + profile.keep_warm_seconds
        return Began(invocation.id, cold)
