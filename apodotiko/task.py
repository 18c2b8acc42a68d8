"""`Task`: the user's model and data."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from apodotiko.counts import Counts, Inquiry, PrivateTraining
from apodotiko.errors import InputError
from apodotiko.samples import collated

TARGET_KEYS = ("labels", "label", "targets", "target", "y")
_IGNORED = -100  # The target that cross-entropy and Hugging Face pass over.
_PRECISIONS: WeakKeyDictionary[nn.Module, torch.dtype] = WeakKeyDictionary()


@dataclass(frozen=True)
class Client:
    """Tells a task which client it is working for, and where that client's data is."""

    index: int
    """The client's number, from 0 to `count - 1`."""
    count: int
    """The number of shares to cut a common data set into, so that each client has one."""
    data_dir: Path
    """The folder with this client's name under the task's `data_dir`, or `data_dir` itself if there is none."""
    name: str = ""
    """The client's name."""
    has_own_data: bool = True
    """This is false on a laptop that has no folder with this client's name."""
    columns: tuple[str, ...] | None = None
    """At a site, the only columns that its policy lets a task read."""
    person: str | None = None
    """At a site, the column that its policy names as the person."""
    least_count: int | None = None
    """At a site, the fewest persons that its policy wants behind a figure of an exact survey."""


class Task:
    """Your model and your data.

    Write `model`, `train_data` and `test_data`, and register the class in the entry point group `apodotiko.tasks`.

    An attribute that `train_data` or `test_data` sets on the task belongs to that client alone. An attribute that is
    set during a fit lasts only until the fit ends, so keep whatever must last longer in `client_state`.
    """

    config: dict[str, Any]
    """The contents of `spec.task.config`."""
    data_dir: Path = Path("data")
    """The data folder, which is `--data-dir` on a laptop and `/data` on a cluster. It is set after `__init__`."""
    seed: int = 0
    """The value of `spec.seed`. It is set after `__init__`."""
    is_private: bool = False
    """Whether the training has `spec.privacy.epsilon`. It is set after `__init__`."""
    client_state: dict[str, Any]
    """What this client keeps from one fit to the next.

    It is set while the client trains or evaluates, and it starts as what `initial_client_state` returns.
    """
    compares_alone: bool = False
    """The default of `spec.evaluation.compareAlone` for this task."""
    chooses_on_validation: bool = False
    """Set this to choose the best model, and to meet a target, by the metrics of `validation_data`.

    `test_data` is then measured only for the published model, so its figures come from samples that chose nothing.
    """
    loads_own_base: bool = False
    """Set this if `model()` itself loads the frozen parameters, from the image or a volume.

    Those parameters are then never written to the store.
    """
    registered_algorithm = "gradient-descent"  # One of apodotiko.algorithms.registry.
    _round = 0
    _has_read_round = False
    """Data is made anew for each round only if the task looked at the round while making it."""
    _models_loss: tuple[Any, Tensor] | None = None
    """The newest output of a model that works out its own loss, with that loss."""
    _label_shift: int | None = None
    """For such a model: how many places ahead the token is that a place's scores are for."""

    def __init__(self, config: Mapping[str, Any] | None = None) -> None:
        self.config = dict(config or {})

    @property
    def current_round(self) -> int:
        """The round that the fit is for, counted from 1. It is set while a client trains, and in `train_data`.

        In `test_data` and `validation_data` it is the round that made the model, and 1 for the first model.
        """
        self._has_read_round = True
        return self._round

    @current_round.setter
    def current_round(self, number: int) -> None:
        self._round = number

    def model(self) -> nn.Module:
        """Returns a new model. Every task must define this method."""
        raise InputError(f"{type(self).__name__} must define model()")

    def initial_model(self) -> nn.Module:
        """Returns the first model, which by default is `model()`.

        It is called once, so download pretrained weights here, and the clients will not have to.
        """
        return self.model()

    def local_layers(self, model: nn.Module) -> Iterable[nn.Module | Tensor | str]:
        """Returns the layers that each client trains for itself and never sends, as in FedBN and FedPer.

        Each item is a module, a tensor or a name.
        """
        return ()

    def initial_client_state(self) -> dict[str, Any] | None:
        """Returns what `client_state` is before a client's first fit, or None if clients keep nothing."""
        return None

    def train_data(self, client: Client) -> Dataset[Any] | DataLoader[Any]:
        """Returns the samples that this client trains on. Every task must define this method."""
        raise InputError(f"{type(self).__name__} must define train_data(client)")

    def test_data(self, client: Client | None) -> Dataset[Any] | DataLoader[Any] | None:
        """Returns a client's test set, or the central one if `client` is None. Return None where there is none."""
        return None

    def validation_data(self, client: Client | None) -> Dataset[Any] | DataLoader[Any] | None:
        """Returns samples that are neither trained nor tested on, or None.

        Their loss chooses the best model, unless `spec.stop` names a metric or a target. A strategy may steer by it.
        """
        return None

    def collate(self, samples: list[Any]) -> Any:
        """Makes one batch from a data set's samples. A DataLoader uses its own `collate_fn` instead.

        The default stacks them, and takes a list of numbers, such as token ids, for a tensor.
        """
        try:
            return collated(samples)
        except (RuntimeError, TypeError, ValueError) as error:
            cure = "write collate(samples) on the task, to pad them for example"
            raise InputError(f"the samples cannot be stacked into a batch ({error}); {cure}") from None

    def default_local_training(self, samples: int, is_alone: bool) -> Mapping[str, Any]:
        """Returns defaults for the fields of `spec.localTraining`, for a client with this many samples.

        A field that the training names is followed. None are used if it names an optimiser or a learning rate.
        """
        return {}

    def private_training(self) -> PrivateTraining:
        """Returns the clipping norm, the learning rate and the passes over the data, for `spec.privacy.epsilon`."""
        return PrivateTraining()

    def optimizer(self, model: nn.Module, learning_rate: float) -> torch.optim.Optimizer | None:
        """Returns the optimiser for one fit, or None for that of `spec.localTraining` or of a LightningModule.

        It is called for each fit, with the learning rate of that round. What `spec.localTraining` names is followed.
        """
        return None

    def predict(self, model: nn.Module, batch: Any) -> tuple[Any, Any]:
        """Returns the model's output and the target, for a batch that is `(inputs..., target)` or a dictionary."""
        if not isinstance(batch, Mapping):
            if isinstance(batch, Tensor) or len(batch) < 2:
                raise InputError("a sample must be (input, target) or a dictionary; for any other, override predict()")
            return model(*(_in_precision_of(model, value) for value in batch[:-1])), batch[-1]
        key = next((key for key in TARGET_KEYS if key in batch), None)
        inputs = {name: _in_precision_of(model, value) for name, value in batch.items() if name != key}
        names, has_own_loss = _argument_names(type(model).forward), self._takes_loss_from(model)
        if key is None and not has_own_loss:
            raise InputError(f"a batch has none of the keys {', '.join(TARGET_KEYS)}; rename one or override predict()")
        if key and has_own_loss:
            inputs["labels"] = _in_precision_of(model, batch[key])
        if names is None or names & inputs.keys():
            output = model(**{name: value for name, value in inputs.items() if names is None or name in names})
        else:
            output = model(next(iter(inputs.values())) if len(inputs) == 1 else inputs)
        scores = getattr(output, "logits", output)
        if has_own_loss and (loss := getattr(output, "loss", None)) is not None:
            can_generate = getattr(model, "can_generate", lambda: False)()
            is_causal = can_generate and not getattr(model.config, "is_encoder_decoder", False)
            self._models_loss, self._label_shift = (scores, loss), int(is_causal)
        elif key is None:
            raise InputError("a batch has no labels, and the model gave no loss; mend collate() or override predict()")
        return scores, batch[key] if key else None

    def _takes_loss_from(self, model: nn.Module) -> bool:
        """A Hugging Face model shifts and masks its labels itself, and an encoder-decoder cannot run without them."""
        if not hasattr(type(model), "save_pretrained") and not hasattr(type(model), "from_pretrained"):
            return False
        config = getattr(model, "config", None)
        if not hasattr(config, "model_type"):
            return False
        return not overrides(self, "loss") or getattr(config, "is_encoder_decoder", False)

    def loss(self, output: Any, target: Any) -> Tensor:
        """Returns the mean loss of a batch. The default is cross-entropy, or a Hugging Face model's own loss."""
        if self._models_loss and self._models_loss[0] is output:
            loss, self._models_loss = self._models_loss[1], None
            return loss
        if target.is_floating_point() and (output.ndim < 2 or output.shape != target.shape or output.shape[1] == 1):
            raise InputError("the targets are not class numbers; for regression, override loss()")
        scores = output.float() if output.element_size() < 4 else output
        return nn.functional.cross_entropy(scores, target if target.is_floating_point() else target.long())

    def metrics(self, output: Any, target: Any) -> Mapping[str, Any]:
        """Returns numbers by name, for a whole test set.

        The default is the accuracy, if the targets are class numbers.
        """
        if not isinstance(output, Tensor) or not isinstance(target, Tensor) or target.is_floating_point():
            return {}
        if (shift := self._label_shift) is not None and output.ndim == 3 and output.shape[:2] == target.shape:
            output, target = output[:, : output.shape[1] - shift].movedim(2, 1), target[:, shift:]
        if output.ndim != target.ndim + 1 or output.shape[1] == 1:
            return {}
        if output.shape[:1] + output.shape[2:] != target.shape:
            return {}
        highest, answers = output.max(dim=1)  # NaN counts as the highest, and is no answer.
        return {"accuracy": ((answers == target) & ~highest.isnan())[target != _IGNORED].double().mean()}

    def metric_objects(self) -> Mapping[str, nn.Module]:
        """Returns new torchmetrics objects by name.

        The clients' states are merged, so each object gives the value for the whole federation.
        """
        return {}

    def count(self, output: Any, target: Any) -> float | Mapping[str, float] | None:
        """Returns how many things the loss and the metrics are means over.

        Return one number for all of them, a number for each name, or None to count the samples. The default counts
        the targets that are class numbers other than -100, such as the tokens without their padding.
        """
        if not isinstance(target, Tensor) or target.is_floating_point():
            return None
        if self._label_shift and target.ndim == 2:
            target = target[:, self._label_shift :]
        return int((target.long() != _IGNORED).sum())

    def derived_metrics(self, means: Mapping[str, float]) -> dict[str, float]:
        """Returns metrics that are computed from the means over all test sets, such as perplexity."""
        return {}

    def train_step(self, model: nn.Module, batch: Any) -> Tensor:
        """Returns the loss to minimise for one batch. Apodotiko calls `backward` and steps the optimiser."""
        return self.loss(*self.predict(model, batch))


class AgreeingTask(Task):
    """A task whose model depends on the clients' data, such as its columns or classes."""

    disclosure_rules = ""
    """The built-in task whose outline says what of a survey may leave a site. With none, all may."""
    hides_clients: bool = False
    """Whether `spec.privacy` is for whole clients, whose surveys are exact. It is set before `agree` is called."""
    agreement: dict[str, Any]
    """What `agree` gave. It travels with the model, and is set before any method but these two is called."""

    def survey(self, client: Client) -> dict[str, Any]:
        """JSON about this client's data. It leaves the client."""
        raise NotImplementedError

    def agree(self, surveys: dict[str, dict[str, Any]]) -> dict[str, Any]:
        """From the surveys, by client. The user is shown the list under `warnings`."""
        raise NotImplementedError

    def published(self, config: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """The config and the agreement for the published model's file. Give only what prediction needs."""
        return config, {key: it for key, it in self.agreement.items() if key != "warnings"}

    def count_privately(self, client: Client, question: dict[str, Any], reads_data: bool) -> Counts:
        """Takes the place of `survey` under a budget. Without `reads_data`, it gives the same shape, all zero."""
        raise InputError(f"spec.privacy.epsilon: the survey of {type(self).__name__} is exact, and has no private form")

    def agree_privately(self, question: dict[str, Any] | None, answers: dict[str, Counts]) -> Inquiry | dict[str, Any]:
        """The next survey or the agreement, from the noisy answers to the last survey. At first there is none."""
        raise InputError(f"spec.privacy.epsilon: the survey of {type(self).__name__} is exact, and has no private form")


class SelfTrainingTask(Task):
    """A task with its own training loop. It is evaluated on the clients."""

    def fit(self, model: nn.Module, client: Client, options: dict[str, Any]) -> tuple[int, Mapping[str, Any]]:
        """Trains `model` in place. Gives the sample count and metrics."""
        raise NotImplementedError

    def evaluate(self, model: nn.Module, client: Client, options: dict[str, Any]) -> tuple[int, Mapping[str, Any]]:
        raise NotImplementedError


def overrides(task: Task, method: str) -> bool:
    """By its class, since a task may also have an attribute with the name of a hook, such as `optimizer`."""
    return getattr(type(task), method) is not getattr(Task, method)


def hook(task: Task, method: str) -> Any:
    """The class's method, static or not, although the task may have an attribute of the same name."""
    found = next(vars(kind)[method] for kind in type(task).__mro__ if method in vars(kind))
    return found.__get__(task, type(task)) if hasattr(found, "__get__") else found


def _in_precision_of(model: nn.Module, value: Any) -> Any:
    """Float data follows the model's first float parameter, so that numpy's float64 and half weights both work."""
    if not isinstance(value, Tensor) or not value.is_floating_point():
        return value
    if model not in _PRECISIONS:
        _PRECISIONS[model] = next((it.dtype for it in model.parameters() if it.is_floating_point()), torch.float32)
    return value.to(_PRECISIONS[model])


@cache
def _argument_names(forward: Callable[..., Any]) -> frozenset[str] | None:
    """None if `forward` takes any name."""
    parameters = inspect.signature(forward).parameters.values()
    return None if any(it.kind is it.VAR_KEYWORD for it in parameters) else frozenset(it.name for it in parameters)
