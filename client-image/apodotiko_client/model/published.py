"""The model as users load it: one file, or shards and their index."""

import json

from apodotiko.actions.action import Product, Request
from apodotiko.actions.publish import PublishResult
from apodotiko.errors import InputError
from apodotiko.store import layout
from apodotiko.task import AgreeingTask, Task
from apodotiko.transport import shards
from apodotiko.transport.tensors import AGREEMENT_KEY, CONFIG_KEY, ROUND_KEY, TASK_KEY, Header
from apodotiko_client.model.weights import Tensors, arrays_of, header_of


def published(
    task: Task, state: Tensors, metadata: dict[str, str], request: Request, shard_count: int
) -> Product[PublishResult]:
    origin = {TASK_KEY: request.task, CONFIG_KEY: json.dumps(request.config), ROUND_KEY: str(request.model_round)}
    if isinstance(task, AgreeingTask):
        config, agreement = task.published(request.config)
        metadata = metadata | {CONFIG_KEY: json.dumps(config), AGREEMENT_KEY: json.dumps(agreement)}
    whole = header_of(state, {"format": "pt"} | origin | metadata)
    if shard_count == 1:
        return Product(PublishResult(), {layout.PUBLISHED_MODEL: arrays_of(state, whole)})
    headers = [Header(slots, whole.metadata) for slots in shards.split(whole.slots)]
    if len(headers) != shard_count:
        raise InputError("the task's model no longer has the size that it had when the training began")
    files = {name: arrays_of(state, it) for name, it in zip(shards.shard_names(shard_count), headers, strict=True)}
    return Product(PublishResult(), files, {shards.INDEX: shards.index_of(headers).decode()})
