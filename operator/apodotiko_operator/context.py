"""What all trainings of one operator share."""

from collections.abc import Callable

from apodotiko.driver.calls import Caller
from apodotiko.store.interface import Store
from apodotiko.store.s3 import S3Access, S3Store
from apodotiko_operator.cluster.view import View
from apodotiko_operator.kube import Kube
from apodotiko_operator.metrics import Metrics
from apodotiko_operator.runtimes.registry import Runtimes
from apodotiko_operator.scheduling.capacity import Capacity
from apodotiko_operator.settings import Settings

OpenStore = Callable[[str, S3Access], Store]


class Context:
    def __init__(
        self, settings: Settings, kube: Kube, caller: Caller, metrics: Metrics, open_store: OpenStore = S3Store
    ) -> None:
        self.settings, self.kube, self.metrics, self.open_store = settings, kube, metrics, open_store
        self.view = View(settings.max_clients_per_namespace)
        self.capacity = Capacity(self.view, kube, settings.max_starting_clients)
        self.runtimes = Runtimes(settings, kube, self.view, self.capacity, caller)
