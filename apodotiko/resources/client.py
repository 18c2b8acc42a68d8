"""`FLClient`: one data holder."""

from typing import Annotated, Literal

from pydantic import ConfigDict, Field

from apodotiko import limits
from apodotiko.resources.pods import PodOptions
from apodotiko.resources.schema import (
    Cpu,
    FreeForm,
    Memory,
    Metadata,
    Name,
    Rule,
    Schema,
    ShortName,
    Text,
    text,
)
from apodotiko.resources.site import SiteSpec

RESERVED_VARIABLES = ["PORT", "K_SERVICE", "K_CONFIGURATION", "K_REVISION", "APODOTIKO_TOKEN"]
HttpsUrl = Annotated[
    str, *text(r"https://[-A-Za-z0-9.:\[\]]+(/[-A-Za-z0-9._~/]*)?", 512, "an https URL without a user or a query")
]
MigProfile = Annotated[str, *text(r"([1-7]c\.)?[1-7]g\.[0-9]+gb([-.][a-z]+)*", 32, "a MIG profile, such as 1g.10gb")]


class Gpu(Schema):
    """A share of one card through HAMi, whole cards or a MIG slice through NVIDIA's device plugin, or a DRA claim."""

    fraction: float | None = Field(None, ge=0.01, le=1)
    """Share of one card's cores and memory. Needs HAMi."""
    count: int | None = Field(None, ge=1, le=16)
    """Whole cards. Works without HAMi."""
    mig_profile: MigProfile | None = None
    """One MIG slice, such as 1g.10gb. Needs the device plugin's strategy mixed; under single, write count: 1."""
    claim_template_name: Name | None = None
    """A ResourceClaimTemplate in this namespace, from which each pod claims its GPU. Needs DRA, and plain Pods."""
    memory: Memory | None = None
    """Card memory for a fraction. Default: the same fraction of the card's memory."""
    type: Annotated[str, Field(min_length=1, max_length=128)] | None = None
    """The card's model as HAMi matches it, such as P100. Without HAMi, use nodeSelector."""

    rules = (
        Rule(
            "fraction",
            "set exactly one of fraction and count, or else migProfile or claimTemplateName",
            "[has(self.fraction), has(self.count), has(self.migProfile), has(self.claimTemplateName)]"
            ".exists_one(it, it)",
            lambda gpu: sum(map(bool, (gpu.fraction, gpu.count, gpu.mig_profile, gpu.claim_template_name))) == 1,
        ),
        Rule(
            "memory",
            "memory goes with fraction; a whole card has all its memory",
            "!has(self.memory) || has(self.fraction)",
            lambda gpu: gpu.memory is None or gpu.fraction,
        ),
    )

    @property
    def cards(self) -> float:
        """For the price. A card has seven MIG slices, and a claim is taken to be for one card."""
        if self.mig_profile:
            return round(int(self.mig_profile.partition("g.")[0][-1]) / 7, 2)
        return self.fraction or self.count or 1


class Resources(Schema):
    cpu: Cpu = "1"
    """Cores, as both request and limit. Training uses no more threads than this."""
    memory: Memory = "2Gi"
    """Memory, as both request and limit."""
    gpu: Gpu | None = None
    """A GPU, or a share of one."""


class Variable(Schema):
    name: str = Field(min_length=1, max_length=253)
    """The variable's name."""
    value: Text | None = None
    """Its value."""
    value_from: FreeForm | None = None
    """Its source, as in a Pod."""

    rules = (
        Rule(
            "name",
            f"this name is reserved, as are all of {', '.join(RESERVED_VARIABLES)}",
            f"!(self.name in {RESERVED_VARIABLES})",
            lambda variable: variable.name not in RESERVED_VARIABLES,
        ),
    )


class Volume(Schema):
    """A Pod's volume: a name and any source."""

    model_config = ConfigDict(extra="allow")
    name: ShortName
    """The name that volumeMounts uses."""


class VolumeMount(Schema):
    name: ShortName
    """The volume."""
    mount_path: Annotated[str, *text("/.+", 1024, "an absolute path below /")]
    """Where it appears. Tasks read /data."""
    sub_path: Text | None = None
    """A folder of the volume to mount in place of its root."""
    read_only: bool = True
    """Knative refuses writable claims unless a feature flag allows them."""


class SecretReference(Schema):
    name: Name
    """A Secret in the same namespace."""


class ClientTemplate(PodOptions):
    """How a client function runs."""

    image: Annotated[str, *text(r"\S+", 512, "an image reference")] | None = None
    """An image built on the client image, with the task installed. Default: the chart's client image."""
    resources: Resources = Resources()
    """The hardware of one client."""
    usd_per_hour: float | None = Field(None, ge=0, le=10_000)
    """Price while an invocation runs. Default: worked out from resources."""
    keep_warm_seconds: int = Field(600, ge=0, le=3600)
    """How long an idle pod stays. It goes sooner if another pod needs its room."""
    env: list[Variable] = Field([], max_length=64)
    """Environment variables, as in a Pod."""
    env_from: list[FreeForm] = Field([], max_length=16)
    """Secrets and ConfigMaps to read variables from, as in a Pod."""
    volumes: list[Volume] = Field([], max_length=16)
    """Data volumes, as in a Pod."""
    volume_mounts: list[VolumeMount] = Field([], max_length=16)
    """Where the volumes appear."""
    image_pull_secrets: list[SecretReference] = Field([], max_length=16)
    """Secrets for pulling the image."""
    service_account_name: Name | None = None
    """The pod's service account."""
    shared_memory: Memory | None = None
    """The size of /dev/shm, for a DataLoader's workers. What they use counts towards resources.memory."""


class Partition(Schema):
    index: int = Field(ge=0, lt=limits.CLIENTS)
    """What the task sees as client.index."""
    count: int = Field(ge=1, le=limits.CLIENTS)
    """What the task sees as client.count."""

    rules = (Rule("index", "index must be below count", "self.index < self.count", lambda p: p.index < p.count),)


class ClientSpec(ClientTemplate):
    """One data holder: a function that Apodotiko runs, the URL of one that runs elsewhere, or a site that dials in."""

    partition: Partition | None = None
    """This client's part of a shared data set. Default: each training numbers its clients."""
    url: HttpsUrl | None = None
    """A function that runs elsewhere. The platform team must allow its host."""
    token_secret_name: Name | None = None
    """For url: a Secret with the key token, and ca.crt if the certificate is from a private CA."""
    site: SiteSpec | None = None
    """A site that dials out to the gateway. Write site: {}, and then invite it."""

    rules = (
        *PodOptions.rules,
        Rule(
            "tokenSecretName",
            "url and tokenSecretName go together",
            "has(self.url) == has(self.tokenSecretName)",
            lambda spec: (spec.url is None) == (spec.token_secret_name is None),
        ),
        Rule(
            "image",
            "a client with a url runs elsewhere, so it has no image",
            "!has(self.url) || !has(self.image)",
            lambda spec: spec.url is None or spec.image is None,
        ),
        Rule(
            "site",
            "a site runs its own agent and dials out, so it has no url and no image",
            "!has(self.site) || !(has(self.url) || has(self.image))",
            lambda spec: spec.site is None or (spec.url is None and spec.image is None),
        ),
    )

    @property
    def runs_elsewhere(self) -> bool:
        return self.url is not None or self.site is not None


class FLClient(Schema):
    """One data holder in federated trainings."""

    api_version: Literal["apodotiko.dev/v1alpha1"]
    kind: Literal["FLClient"]
    metadata: Metadata
    spec: ClientSpec = ClientSpec()
    status: FreeForm | None = None
