"""From a file to validated resources."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from apodotiko.errors import InputError, suggestion
from apodotiko.plugins import strategy_class
from apodotiko.resources.client import ClientSpec, FLClient
from apodotiko.resources.documents import Document, Location, read_documents
from apodotiko.resources.fleet import pooled_clients, selected_clients
from apodotiko.resources.problems import validated
from apodotiko.resources.schema import GROUP, Schema
from apodotiko.resources.training import FederatedTraining

Resource = FederatedTraining | FLClient
_Schemas = Mapping[str, type[Schema]]
_KINDS: dict[str, type[Resource]] = {"FederatedTraining": FederatedTraining, "FLClient": FLClient}


@dataclass(frozen=True)
class Plan:
    """One training and its clients, as a laptop runs it."""

    training: FederatedTraining
    clients: dict[str, ClientSpec]

    def changed(self, **fields: Any) -> "Plan":
        spec = validated(type(self.training.spec), self.training.spec.manifest() | fields, ("spec",))
        return Plan(self.training.model_copy(update={"spec": spec}), self.clients)

    def varied(self, strategy: str | None = None, seed: int | None = None) -> "Plan":
        spec = self.training.spec
        strategy_class(strategy or spec.strategy.name)
        return self.changed(
            strategy=spec.strategy.manifest() | {"name": strategy or spec.strategy.name},
            seed=spec.seed if seed is None else seed,
        )


def load_resources(path: Path, task_options: _Schemas | None = None) -> list[Resource]:
    """Every Apodotiko resource in the file. Objects of other API groups, such as Secrets, are passed over.

    `task_options` has the schema of `spec.task.config` for the tasks whose options are to be checked.
    """
    return _resources(read_documents(path), str(path), task_options or {})


def _resources(documents: list[Document], path: str, task_options: _Schemas) -> list[Resource]:
    resources: dict[tuple[str, str | None, str], Resource] = {}
    problems = []
    for document in documents:
        for location, value in _items(document.value, ()):
            try:
                if resource := _resource(document, location, value, task_options):
                    key = resource.kind, resource.metadata.namespace, resource.metadata.name
                    if resources.setdefault(key, resource) is not resource:
                        where = document.where((*location, "metadata", "name"))
                        problems.append(f"{where}: metadata.name: a second {key[0]} is named {key[2]}")
            except InputError as error:
                problems.append(str(error))
    if problems:
        raise InputError("\n".join(problems[:20]))
    if not resources:
        raise InputError(f"{path}: holds no FederatedTraining or FLClient")
    return list(resources.values())


def load_plan(path: Path) -> Plan:
    return plan_of(read_documents(path), str(path))


def plan_of(documents: list[Document], path: str) -> Plan:
    resources = _resources(documents, path, {})
    trainings = [resource for resource in resources if isinstance(resource, FederatedTraining)]
    if len(trainings) != 1:
        raise InputError(f"{path}: holds {len(trainings)} FederatedTrainings; this command takes exactly one")
    (training,) = trainings
    standing = [resource for resource in resources if isinstance(resource, FLClient)]
    clients = pooled_clients(training, training.metadata.name) | selected_clients(training, standing)
    if not clients:
        raise InputError(f"{path}: spec.clientSelector: no FLClient in this file matches, and no pool has clients")
    if (secure := training.spec.secure_aggregation) and len(clients) < secure.min_clients:
        fleet = f"is {secure.min_clients}, and the training has {len(clients)} clients in this file"
        raise InputError(f"{path}: spec.secureAggregation.minClients: {fleet}")
    return Plan(training, clients)


def _items(value: Any, location: Location) -> Iterator[tuple[Location, Any]]:
    if isinstance(value, dict) and str(value.get("kind")).endswith("List") and isinstance(value.get("items"), list):
        for number, item in enumerate(value["items"]):
            yield from _items(item, (*location, "items", number))
    else:
        yield location, value


def _resource(document: Document, location: Location, value: Any, task_options: _Schemas) -> Resource | None:
    if not isinstance(value, dict) or "kind" not in value:
        raise InputError(f"{document.where(location)}: kind: is required; this is not a Kubernetes resource")
    kind = str(value["kind"])
    if kind not in _KINDS:
        if "apiVersion" in value and not str(value["apiVersion"]).startswith(GROUP):
            return None
        where = document.where((*location, "kind"))
        raise InputError(f"{where}: kind: {kind[:60]!r} is not known; {suggestion(kind, _KINDS)}")
    resource = validated(_KINDS[kind], value, location, document)
    if isinstance(resource, FederatedTraining):
        for name in ("privacy", "secureAggregation"):  # Elsewhere an empty field means its default.
            if document.lines and value["spec"].get(name, True) is None:
                cure = "fill it in, or remove the line to train without it"
                raise InputError(f"{document.where((*location, 'spec', name))}: spec.{name}: has no value; {cure}")
        try:
            strategy_class(resource.spec.strategy.name)
        except InputError as error:
            raise InputError(f"{document.where((*location, 'spec', 'strategy', 'name'))}: {error}") from None
        if schema := task_options.get(resource.spec.task.name):
            validated(schema, resource.spec.task.config, location, document, ("spec", "task", "config"))
    return resource
