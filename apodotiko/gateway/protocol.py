"""What a site and the gateway say to each other.

A site proves its key by signing a challenge, and gets a token that lasts as long as the gateway's process. Client
certificates would not survive an Ingress that ends TLS, and signed times would make a site's clock matter.

A poll compares states and carries no queue: the site says which invocations it holds, and the gateway answers with
those that it lacks and those that it should stop. So neither end stores anything about the other, and after a restart
or a lost answer the next poll sets things right.
"""

from datetime import UTC, datetime
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, ConfigDict, Field

from apodotiko import limits
from apodotiko.errors import ApodotikoError
from apodotiko.resources.site import PublicKey
from apodotiko.transport.versions import MESSAGE_VERSION
from apodotiko.version import __version__

PROTOCOL_VERSION = 1
CHALLENGES, ENROLMENTS, SESSIONS, POLLS, RESULTS = "/challenges", "/enrolments", "/sessions", "/polls", "/results"
# Below the 30 seconds after which many proxies and load balancers end a silent request.
POLL_SECONDS = 25.0
MOST_HELD = 32
MOST_HANDED_AT_ONCE = 4
SMALL_MESSAGE_BYTES = 8 * 2**10
ORDERS_BYTES = (MOST_HANDED_AT_ONCE + 1) * limits.REQUEST_BYTES

InvocationId = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]{0,127}$")]
SiteName = Annotated[str, Field(pattern=r"^([a-z0-9][-a-z0-9]{0,62}/)?[a-z0-9][-a-z0-9.]{0,252}$")]
"""An FLClient's name; on a cluster, after its namespace and a slash."""
Release = Annotated[str, Field(pattern=r"^[-+.!0-9A-Za-z]{1,40}$")]
Opaque = Annotated[str, Field(pattern=r"^[-+/=._0-9A-Za-z]{1,200}$")]


class RefusedError(ApodotikoError):
    """The gateway's no, with the HTTP status that carries it."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class GatewayMessage(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True)


M = TypeVar("M", bound=GatewayMessage)


class Hello(GatewayMessage):
    """Every release must keep these two fields, so that any two can tell each other that they do not match."""

    protocol: int = PROTOCOL_VERSION
    release: Release = __version__


class Challenge(GatewayMessage):
    challenge: Opaque


class Proof(Hello):
    site: SiteName
    public_key: PublicKey
    challenge: Opaque
    signature: Opaque
    secret: Opaque | None = Field(None, repr=False)
    """The invitation's, to enrol."""
    message_version: int = 1
    """Of the requests that the agent can read."""


class Welcome(Hello):
    token: Opaque = Field(repr=False)
    message_version: int = 1
    """Of the requests that the gateway hands out."""


class Poll(GatewayMessage):
    holding: list[InvocationId] = Field([], max_length=MOST_HELD)
    is_open: bool = True
    """False outside the hours of the site's policy."""


class Orders(GatewayMessage):
    invocations: dict[InvocationId, dict[str, Any]] = Field({}, max_length=MOST_HANDED_AT_ONCE)
    """New ones, and now and then those that the site holds, with fresh URLs."""
    stop: list[InvocationId] = Field([], max_length=MOST_HELD)


def timestamp(seconds: float) -> str:
    """These sort as text in the order of time."""
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def signed_text(site: str, challenge: str) -> bytes:
    return f"apodotiko site {PROTOCOL_VERSION}\n{site}\n{challenge}".encode()


def require_same_protocol(agent: Hello) -> None:
    if agent.protocol != PROTOCOL_VERSION:
        cure = "install the gateway's release at the site"
        if agent.protocol > PROTOCOL_VERSION:
            cure += ", or ask the coordinator to upgrade"
        raise RefusedError(
            426,
            f"the agent is Apodotiko {agent.release} and speaks protocol {agent.protocol}, but the gateway is "
            f"Apodotiko {__version__} and speaks protocol {PROTOCOL_VERSION}; {cure}",
        )


def mismatch_of(other: Proof | Welcome) -> str | None:
    """Why this end cannot work with the other, and which of them to upgrade."""
    if other.message_version == MESSAGE_VERSION:
        return None
    is_agent, is_older = isinstance(other, Proof), other.message_version < MESSAGE_VERSION
    agent, coordinator = (other.release, __version__) if is_agent else (__version__, other.release)
    step = f"the coordinator to {agent}"
    if is_agent == is_older:
        step = f"the agent to {coordinator} and start it again"
    return (
        f"the site's agent is Apodotiko {agent} and the coordinator is {coordinator}, and they cannot work together; "
        f"upgrade {step}; the site stays enrolled"
    )
