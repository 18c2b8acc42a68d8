"""What a training may say about its pods. No field here can loosen a container's confinement."""

import re
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from apodotiko.resources.schema import FreeForm, LabelValue, Name, Rule, Schema, Text

# The operator's own, and those by which Knative, HAMi, the network or the container runtime grant a pod more.
_RESERVED_KEY = (
    "^(([^/]*[.])?(apodotiko[.]dev|knative[.]dev|hami[.]io|cdi[.]k8s[.]io|cni[.]cncf[.]io|cni[.]projectcalico[.]org"
    "|multus-cni[.]io|nri[.]io|batch[.]kubernetes[.]io|security[.](alpha|beta)[.]kubernetes[.]io)/"
    "|app[.]kubernetes[.]io/(managed-by|component)$|io[.](kubernetes[.]cri|katacontainers)|dev[.]gvisor"
    "|config[.]linkerd[.]io/[a-z]+-image"
    "|sidecar[.]istio[.]io/(proxyImage|userVolume|enableCoreDump|capNetBindService|interceptionMode))"
)
_KEY = "^([a-z0-9]([-a-z0-9.]{0,251}[a-z0-9])?/)?[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?$"
Id = Annotated[int, Field(ge=1, le=2**31 - 1)]


def _key_rules(field: str) -> tuple[Rule, Rule]:
    return (
        Rule(
            field,
            "a key is not like team or example.org/team",
            f"!has(self.{field}) || self.{field}.all(key, key.matches('{_KEY}'))",
            lambda it: all(re.fullmatch(_KEY, key) for key in getattr(it, field)),
        ),
        Rule(
            field,
            "a key is reserved: it belongs to Apodotiko or Knative, or would change the pod's confinement",
            f"!has(self.{field}) || self.{field}.all(key, !key.matches('{_RESERVED_KEY}'))",
            lambda it: not any(re.match(_RESERVED_KEY, key) for key in getattr(it, field)),
        ),
    )


class Toleration(Schema):
    key: Text | None = None
    """The taint's key."""
    operator: Literal["Equal", "Exists"] | None = None
    """How the value is matched."""
    value: Text | None = None
    """The taint's value."""
    effect: Literal["NoSchedule", "PreferNoSchedule", "NoExecute"] | None = None
    """The taint's effect."""
    toleration_seconds: int | None = None
    """How long a NoExecute taint is tolerated."""


class PodAffinityTerm(Schema):
    """It has no namespaces, since a rule on another team's pods could keep them off a node."""

    label_selector: FreeForm
    """Pods of this namespace."""
    topology_key: str = Field(min_length=1, max_length=317)
    """The node label that says what is near."""


class WeightedPodAffinityTerm(Schema):
    weight: int = Field(ge=1, le=100)
    """As in a Pod."""
    pod_affinity_term: PodAffinityTerm
    """As in a Pod, within this namespace."""


class PodAffinity(Schema):
    required_during_scheduling_ignored_during_execution: list[PodAffinityTerm] | None = Field(None, max_length=8)
    """As in a Pod, within this namespace."""
    preferred_during_scheduling_ignored_during_execution: list[WeightedPodAffinityTerm] | None = Field(
        None, max_length=8
    )
    """As in a Pod, within this namespace."""


class Affinity(Schema):
    node_affinity: FreeForm | None = None
    """As in a Pod."""
    pod_affinity: PodAffinity | None = None
    """As in a Pod, within this namespace."""
    pod_anti_affinity: PodAffinity | None = None
    """As in a Pod, within this namespace."""


class SecurityContext(Schema):
    run_as_user: Id | None = None
    """Any user but root. Default: the image's."""
    run_as_group: Id | None = None
    """Any group but root's. Default: the same number as runAsUser, or the image's."""
    fs_group: Id | None = None
    """The group that owns the volumes."""
    fs_group_change_policy: Literal["Always", "OnRootMismatch"] | None = None
    """OnRootMismatch spares a large volume a walk over all its files at every start. Knative always walks."""
    supplemental_groups: list[Id] | None = Field(None, max_length=32)
    """More groups, such as the one that may read the data."""


class PodOptions(Schema):
    labels: dict[str, LabelValue] = Field({}, max_length=32)
    """More labels for the pod, such as kueue.x-k8s.io/queue-name."""
    annotations: dict[str, Text] = Field({}, max_length=32)
    """More annotations for the pod, such as one that turns a mesh's sidecar off."""
    node_selector: dict[str, LabelValue] = Field({}, max_length=32)
    """Labels that the node must have."""
    tolerations: list[Toleration] = Field([], max_length=32)
    """Taints that the pod tolerates."""
    affinity: Affinity | None = None
    """As in a Pod. Rules on other pods see this namespace only, and take labelSelector and topologyKey."""
    priority_class_name: Name | None = None
    """The pod's PriorityClass, but not one of the system's."""
    runtime_class_name: Name | None = None
    """The pod's RuntimeClass, such as nvidia."""
    scheduler_name: Name | None = None
    """The scheduler that places the pod. Leave it out for gpu.fraction, since HAMi sets its own."""
    security_context: SecurityContext | None = None
    """The pod's users and groups. All else stays as the restricted Pod Security Standard has it."""

    rules: ClassVar[tuple[Rule, ...]] = (
        *_key_rules("labels"),
        *_key_rules("annotations"),
        Rule(
            "priorityClassName",
            "classes that start with system- are for the cluster's own pods",
            "!has(self.priorityClassName) || !self.priorityClassName.startsWith('system-')",
            lambda it: not (it.priority_class_name or "").startswith("system-"),
        ),
    )
