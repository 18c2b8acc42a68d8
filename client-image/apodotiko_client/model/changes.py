"""Finds all that a fit has changed in a model, so that each change is sent, kept at home, or stops the training."""

from collections.abc import Collection
from contextlib import ExitStack
from functools import partial

from torch import Tensor
from torch.utils.hooks import RemovableHandle

from apodotiko.actions.action import Request
from apodotiko.errors import InputError
from apodotiko_client.model.checksums import checksum
from apodotiko_client.model.stored import StoredModel
from apodotiko_client.model.weights import Tensors, Weights

_AS_IT_BEGINS = (
    "if it is a layer that trains later, leave its requires_grad on in model() and switch it off in optimizer(); "
)


class Changes(ExitStack):
    """Enter it with the model as it was loaded, and leave it when the fit has ended."""

    def __init__(self, weights: Weights, stored: StoredModel, request: Request, others: list[Tensor]) -> None:
        """`others` are parameters outside of the model's state, which nothing would keep."""
        super().__init__()
        self._weights, self._stored, self._request = weights, stored, request
        self._first = weights.frozen() | weights.shared()
        self._checksums = {name: checksum(tensor) for name, tensor in weights.shared().items()}
        self._others = [(tensor, checksum(tensor)) for tensor in others]
        self._watched = {name for name, tensor in weights.parameters().items() if tensor.requires_grad}
        self._hooks: dict[str, RemovableHandle] = {}
        for name in self._watched:
            register = self._first[name].register_post_accumulate_grad_hook
            self._hooks[name] = register(partial(self._note, name))  # type: ignore[no-untyped-call]
            self.callback(self._hooks[name].remove)

    def thawing(self) -> Tensors:
        """The frozen tensors that the fit has changed, and that the round's model lacks."""
        weights, request = self._weights, self._request
        weights.require_same_forms()
        self._require_nothing_lost()
        if name := next(iter(self._stored.changed(weights.base())), None):
            cure = "if it is an average, make it a buffer; or leave out loads_own_base"
            raise InputError(
                f"loads_own_base: a fit changed the frozen {name}, which is never stored; {_AS_IT_BEGINS}{cure}"
            )
        changed = self._stored.changed(
            {name: it for name, it in weights.frozen().items() if name not in weights.thawed}
        )
        if (name := next(iter(changed), None)) and request.privacy:
            cure = "otherwise name it in the task's local_layers()"
            raise InputError(
                f"spec.privacy: a fit changed {name}, which would leave without noise; {_AS_IT_BEGINS}{cure}"
            )
        if name and request.masking:
            problem = f"a fit changed the frozen {name}, and a masked sum cannot take in a new tensor"
            cure = "otherwise make it a buffer that starts finite, or name it in the task's local_layers()"
            raise InputError(f"spec.secureAggregation: {problem}; {_AS_IT_BEGINS}{cure}")
        return changed

    def unchanged(self) -> set[str]:
        return {name for name, it in self._weights.shared().items() if checksum(it) == self._checksums[name]}

    def without_gradient(self, names: Collection[str]) -> set[str]:
        """A task that trains a copy of the model gives none a gradient here, and then only requires_grad tells."""
        tensors, saw_gradients = self._weights.everything(), len(self._hooks) < len(self._watched)

        def had_one(name: str) -> bool:
            if tensors[name] is not self._first[name]:  # A new parameter requires a gradient unless it is told not to.
                return name in self._watched
            if name in self._watched and saw_gradients:
                return name not in self._hooks
            return tensors[name].requires_grad or tensors[name].grad is not None

        return {name for name in names if not had_one(name)}

    def _require_nothing_lost(self) -> None:
        """A mere copy of the model, as it began or as it ended, holds nothing new."""
        changed = {now: tensor for tensor, before in self._others if (now := checksum(tensor)) != before}
        copied = {*self._checksums.values(), *map(checksum, self._weights.everything().values())} if changed else ()
        if lost := [tensor for now, tensor in changed.items() if now not in copied]:
            problem = f"a fit changed a parameter of the shape {list(lost[0].shape)} that is no part of the model"
            cure = "make its module an attribute of the model, or create it in optimizer() if each fit starts it anew"
            raise InputError(f"{problem}, and would be thrown away; {cure}")

    def _note(self, name: str, _: Tensor) -> None:
        self._hooks.pop(name).remove()
