"""What all trainings of one operator share."""

from dataclasses import dataclass

from apodotiko.driver.calls import Caller
from apodotiko.store.s3 import S3Store
from apodotiko_operator.access import OpenStore
from apodotiko_operator.functions import Functions
from apodotiko_operator.kube import Kube
from apodotiko_operator.metrics import Metrics
from apodotiko_operator.settings import Settings
from apodotiko_operator.view import View


@dataclass(frozen=True)
class Context:
    settings: Settings
    kube: Kube
    view: View
    functions: Functions
    caller: Caller
    metrics: Metrics
    open_store: OpenStore = S3Store
