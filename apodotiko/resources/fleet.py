"""Which clients a training has, and what each costs."""

from collections.abc import Iterable
from dataclasses import dataclass

from apodotiko.resources.client import ClientSpec, FLClient
from apodotiko.resources.names import pooled_client_name
from apodotiko.resources.schema import quantity
from apodotiko.resources.training import FederatedTraining

# Google Cloud Functions' prices, at 2.4 GHz a core, and an assumed price for a P100.
USD_PER_GIB_SECOND = 0.0000025
USD_PER_CORE_SECOND = 2.4 * 0.00001
USD_PER_INVOCATION = 0.0000004
USD_PER_GPU_HOUR = 1.46


@dataclass(frozen=True, slots=True)
class Member:
    """All that the engine is told about a client."""

    name: str
    hardware: str = "cpu-1"
    usd_per_second: float = 0.0
    usd_per_invocation: float = 0.0
    partition: tuple[int, int] | None = None


def member(name: str, spec: ClientSpec) -> Member:
    gpu, cores = spec.resources.gpu, quantity(spec.resources.cpu)
    if spec.usd_per_hour is not None:
        prices = spec.usd_per_hour / 3600, 0.0
    elif gpu:
        prices = USD_PER_GPU_HOUR * gpu.cards / 3600, 0.0
    else:
        gibibytes = quantity(spec.resources.memory) / 2**30
        prices = cores * USD_PER_CORE_SECOND + gibibytes * USD_PER_GIB_SECOND, USD_PER_INVOCATION
    hardware = f"gpu-{gpu.cards:g}" if gpu else f"cpu-{cores:g}"
    return Member(name, hardware, *prices, (spec.partition.index, spec.partition.count) if spec.partition else None)


def members(clients: dict[str, ClientSpec]) -> list[Member]:
    return [member(name, spec) for name, spec in clients.items()]


def pooled_clients(training: FederatedTraining, run_name: str) -> dict[str, ClientSpec]:
    clients = {}
    for pool in training.spec.client_pools:
        spec = ClientSpec.model_validate(pool.template.manifest())
        for number in range(pool.count):
            clients[pooled_client_name(run_name, pool.name, number)] = spec
    return clients


def selected_clients(training: FederatedTraining, standing: Iterable[FLClient]) -> dict[str, ClientSpec]:
    selector, namespace = training.spec.client_selector, training.metadata.namespace
    if selector is None:
        return {}
    return {
        client.metadata.name: client.spec
        for client in sorted(standing, key=lambda client: client.metadata.name)
        if selector.matches(client.metadata.labels)
        and (not namespace or client.metadata.namespace in (None, namespace))
    }
