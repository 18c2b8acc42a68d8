"""The agent and the trainer in one process, for a laptop, the simulator and a training's own pods.

Here the caller owns the data, so nothing is withheld and an error says all that it can.
"""

import logging
import secrets
import shutil
import tempfile
import traceback
import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path

from apodotiko import limits
from apodotiko.actions.action import Reply, Request
from apodotiko.errors import ApodotikoError, InputError, redact
from apodotiko.secure.signing import derived_key, given_secret
from apodotiko.task import Task
from apodotiko.transport.function import Execution, Function
from apodotiko.transport.transfer import Transfer
from apodotiko_client.agent.encoding import noised_product, objects_of
from apodotiko_client.agent.frozen_files import FrozenFiles
from apodotiko_client.agent.intake import LANES, function_of, lane_of, newest_destination, newest_source
from apodotiko_client.agent.masking import StartingModel, is_masked, masked_product, member_of
from apodotiko_client.causes import failure_of, telling_loss
from apodotiko_client.hardware import devices
from apodotiko_client.job import Job
from apodotiko_client.runner import JobRunner, installed_task

_log = logging.getLogger(__name__)


class ClientFunction:
    def __init__(
        self, data_dir: Path, pooled: bool = False, make_task: Callable[[Request], Task] = installed_task
    ) -> None:
        """A `pooled` function is a local worker: it has one lane, sees all clients' data, and may use file: URLs."""
        self._data_dir, self._pooled, self._cold = data_dir, pooled, True
        self._runners = {lane: JobRunner(make_task, pooled) for lane in LANES}
        # Loading the system's certificates takes longer than a small fit, so it is done once for a store.
        self._transfer = lru_cache(maxsize=2)(lambda ca: Transfer(ca, pooled))
        # Made only when it is needed. A laptop's workers read a folder's store in place.
        folder = Path(tempfile.gettempdir()) / f"apodotiko-frozen-{secrets.token_hex(8)}"
        self._frozen = FrozenFiles(folder)
        self.remove_files = weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)

    def function(self) -> Function:
        return function_of(self.run, self._lane)

    def run(self, call: Execution) -> Reply:
        cold, self._cold = self._cold, False
        try:
            reply = self._perform(call)
        except BaseException as error:  # A task may even call sys.exit.
            reply = failure_of(error)
            if not isinstance(error, ApodotikoError) and self._pooled:
                reply = reply.model_copy(update={"traceback": _traceback_of(error)})
            elif not isinstance(error, ApodotikoError):
                _log.exception("the task raised")
            elif not self._pooled:
                _log.error("%s", reply.message)
            call.spoils_process = devices.is_spoiled()
        return reply.model_copy(update={"cold": cold, "device": devices.device_name()})

    def _perform(self, call: Execution) -> Reply:
        request: Request = call.request
        if exposure := request.action.exposure(request):
            raise InputError(exposure)
        transfer, job = self._transfer(request.links.ca), Job.of(request, self._data_dir)
        with StartingModel(request, partial(self._fetch, call, transfer)) as start:
            product = self._runners[self._lane(request)].run(start.pinned(job), start.fetch, call.cancelled)
        if request.charge and product.result:
            noisy = noised_product(product, product, request)
            # Noise for whole clients is not meant to hide their figures from the data's owner.
            product = noisy if request.is_private else replace(product, arrays=noisy.arrays)
        if is_masked(request) and product.arrays:
            member = member_of(request, call.id, start.hashes, derived_key(given_secret(), call.request.client.name))
            product = replace(masked_product(product, request, member), state=product.state)
        objects = objects_of(product, request)
        if product.state and "state" in request.links.writes:
            objects["state"] = product.state.write
        for name, write in objects.items():
            # If the object exists, an instance that died after its upload has already done this same invocation.
            transfer.create(partial(newest_destination, call, name), write)
        return Reply.of(product)

    def _fetch(self, call: Execution, transfer: Transfer, name: str, most_bytes: int) -> AbstractContextManager[Path]:
        url = partial(newest_source, call, name)
        if FrozenFiles.keeps(call.request, name):
            return self._frozen.fetched(call.request, partial(transfer.save, url))
        return telling_loss(name, transfer.fetched(url, most_bytes))

    def _lane(self, request: Request) -> str:
        return LANES[0] if self._pooled else lane_of(request)


def _traceback_of(error: BaseException) -> str:
    """From the first frame that is not the client's own, if there is one."""
    ours, frames = str(Path(__file__).parents[1]), error.__traceback__
    while frames and frames.tb_frame.f_code.co_filename.startswith(ours):
        frames = frames.tb_next
    text = "".join(traceback.format_exception(type(error), error, frames or error.__traceback__))
    return redact(text.encode(errors="backslashreplace").decode()).rstrip()[-limits.TRACEBACK_CHARACTERS :]
