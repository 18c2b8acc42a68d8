"""The need for one pod."""

import asyncio
from dataclasses import dataclass, field
from enum import IntEnum

from apodotiko_operator.cluster.workloads import Workload
from apodotiko_operator.problems import Problem, Shortage


class Urgency(IntEnum):
    TRAINING = 0
    """The evaluator and the aggregator, without which no round ends."""
    QUERY = 1
    """A client's survey or evaluation."""
    FIT = 2


@dataclass(eq=False)
class Demand:
    """The need for one workload's pod, shared by all calls to it."""

    workload: Workload
    urgency: Urgency
    since: float
    calls: int = 0
    is_paced: bool = True
    is_adopted: bool = False
    """Its pod is from before this operator, and may be at work already."""
    is_extra: bool = False
    """Its pool has another pod, so the work gets done without this one."""
    admitted_at: float | None = None
    """Set while it may have a pod. It stays set for as long as that pod has a node."""
    is_served: bool = False
    has_answered: bool = False
    problem: Problem | None = None
    clearing_since: float | None = None
    """Since when other pods have been stopping for it."""
    clearings: int = 0
    """More than one means that the first room went to another pod, or was not enough."""
    is_overdue: bool = False
    room_was_ours_at: float = 0.0
    lock: asyncio.Lock = field(default_factory=asyncio.Lock)
    """Held by the call that makes its pod."""

    @property
    def is_admitted(self) -> bool:
        return self.admitted_at is not None

    @property
    def order(self) -> tuple[bool, bool, int, float]:
        return (
            self.is_extra,
            not self.workload.is_fold,
            Urgency.TRAINING if self.is_overdue else self.urgency,
            self.since,
        )

    @property
    def shortage(self) -> Shortage | None:
        return self.problem.shortage if self.problem else None

    def outranks(self, other: "Demand", is_pending: bool) -> bool:
        """Whether `other` must keep out of the room that is made for this one."""
        if other.workload.peers == self.workload.peers:
            return False
        if other.clearing_since is not None or other.workload.is_fold:  # A fold gives the room back in a moment.
            return self.order < other.order
        if other.is_extra or self.is_extra:
            return other.is_extra
        # A pending pod is needed too, so it is deleted only for a fold, or for another size that has lost its room.
        is_starved = self.clearings > 1 and self.workload.template.resources != other.workload.template.resources
        return not is_pending or self.workload.is_fold or is_starved

    def lacks_what(self, namespace: str, node_selector: dict[str, str], has_gpu: bool) -> bool:
        """Whether such a pod draws on what this one lacks: the same quota, or nodes that may be the same."""
        shortage = self.shortage
        if shortage is None or (shortage.is_of_gpus and not has_gpu):
            return False
        if shortage.namespace:
            return namespace == shortage.namespace
        wanted = self.workload.template.node_selector
        return all(wanted.get(label, value) == value for label, value in node_selector.items())
