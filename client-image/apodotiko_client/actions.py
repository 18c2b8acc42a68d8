"""What a client function can be asked to do."""

from collections.abc import Callable

from apodotiko.errors import InputError, MissingObjectError
from apodotiko.wire.invocation import Reply, Request
from apodotiko.wire.plan import update_slots
from apodotiko.wire.server import Call
from apodotiko.wire.tensors import CONTROL_PREFIX, Header
from apodotiko.wire.transfer import Transfer
from apodotiko_client.batches import length
from apodotiko_client.evaluation import evaluate, finite
from apodotiko_client.session import Session
from apodotiko_client.trainer import CancelledError, Corrections, Trainer
from apodotiko_client.weights import Tensors, header_of, load_into, wide, writer

# Evaluation keeps no activations, so larger batches fit where training does.
_EVALUATION_BATCHES = 4


class Actions:
    def __init__(self, session: Session, call: Call, transfer: Transfer) -> None:
        self._session, self._call, self._transfer = session, call, transfer
        self._request: Request = call.request

    def perform(self) -> Reply:
        action: Callable[[], Reply] = getattr(self, f"_{self._request.action}")
        return action()

    def _describe(self) -> Reply:
        return Reply(samples=length(self._session.train_data(self._request.client)))

    def _initialize(self) -> Reply:
        _, weights = self._session.model()
        if not weights.parameters():
            raise InputError("the task's model has no trainable parameters")
        if start := self._request.links.model:
            try:
                with self._transfer.fetched(start) as path:
                    load_into(weights.shared(), path, "spec.initialModel", optional=weights.everything())
            except MissingObjectError as error:
                raise InputError(f"spec.initialModel: {error}") from None
        if broken := [name for name, tensor in weights.shared().items() if not tensor.isfinite().all()]:
            raise InputError(f"the first model's {broken[0]} holds NaN or infinity")
        has_central_test = length(self._session.test_data(None)) > 0
        controls = weights.zero_controls() if self._request.control_variates else {}
        self._upload("out", weights.round_header(controls), weights.shared() | controls)
        if frozen := weights.frozen():
            self._upload("frozen_out", header_of(frozen), frozen)
        return Reply(has_frozen=bool(frozen), has_central_test=has_central_test)

    def _fit(self) -> Reply:
        session, request = self._session, self._request
        dataset = session.train_data(request.client)
        if not length(dataset):
            return Reply(refusal="empty", message="it has no training samples")
        _, weights = session.model()
        server_controls = weights.zero_controls() if request.control_variates else {}
        model, _ = session.load(request.links, self._transfer, server_controls)
        own_controls = self._own_controls(weights.zero_controls()) if request.control_variates else {}
        parameters = weights.parameters()
        needs_start = request.deltas or request.proximal_mu
        start = {name: wide(tensor).clone() for name, tensor in parameters.items()} if needs_start else {}
        drift = {name.removeprefix(CONTROL_PREFIX): c - own_controls[name] for name, c in server_controls.items()}
        trained = Trainer(session.task, model, parameters, request.local).train(
            dataset,
            request.shuffle_seed,
            request.max_samples,
            Corrections(request.proximal_mu, start, drift),
            self._call.cancelled,
        )
        update = weights.shared()
        if request.deltas:
            update |= {name: wide(parameters[name]) - before for name, before in start.items()}
        if request.control_variates:
            # Under SGD the mean gradient is exactly the paper's second option; unlike that, it also suits Adam.
            new_controls = {CONTROL_PREFIX + name: mean for name, mean in trained.mean_gradients.items()}
            self._upload("control_out", header_of(new_controls), new_controls)
            update |= {name: control - own_controls[name] for name, control in new_controls.items()}
        self._upload("out", Header(update_slots(weights.round_header(server_controls), request.deltas), {}), update)
        return Reply(
            samples=len(dataset),
            trained_samples=trained.samples,
            duration_seconds=trained.duration_seconds,
            metrics=finite({"loss": trained.loss}),
        )

    def _evaluate(self) -> Reply:
        session, request = self._session, self._request
        dataset = session.test_data(request.client)
        if not length(dataset):
            if request.client is None:
                raise InputError("spec.evaluation.mode: is central, but the task has no central test set")
            return Reply()
        model, _ = session.load(request.links, self._transfer)
        batch_size = _EVALUATION_BATCHES * request.local.batch_size
        return Reply(
            samples=len(dataset), metrics=evaluate(session.task, model, dataset, batch_size, self._call.cancelled)
        )

    def _publish(self) -> Reply:
        """The whole state, ties and frozen tensors included, as `load_state_dict` wants it."""
        request = self._request
        _, weights = self._session.load(request.links, self._transfer)
        metadata = {"format": "pt", "apodotiko.task": request.task, "apodotiko.round": str(request.model_round)}
        self._upload("out", header_of(weights.everything(), metadata), weights.everything())
        return Reply()

    def _own_controls(self, controls: Tensors) -> Tensors:
        if url := self._request.links.control:
            with self._transfer.fetched(url) as path:
                load_into(controls, path, "the client's control variate")
        return controls

    def _upload(self, link: str, header: Header, tensors: Tensors) -> None:
        if self._call.cancelled.is_set():
            raise CancelledError("cancelled")
        # If the object exists, an instance that died after its upload has already done this same invocation.
        self._transfer.create(lambda: getattr(self._call.request.links, link) or "", writer(header, tensors))
