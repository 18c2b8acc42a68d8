"""What clients and the aggregator are told of a training's secure aggregation."""

from collections import defaultdict
from collections.abc import Callable

from apodotiko.engine.stages.groups import max_weight
from apodotiko.engine.state import Fold
from apodotiko.engine.strategy import Strategy
from apodotiko.resources.training import TrainingSpec
from apodotiko.secure.masked import MaskedPart, Masking, Terms

_USUAL_CHANGE = 8.0
_NOISE_DEVIATIONS = 8


def terms_of(spec: TrainingSpec, strategy: Strategy, own_helper_key: str | None, is_wide: bool = False) -> Terms | None:
    secure, privacy = spec.secure_aggregation, spec.privacy and spec.privacy.of_whole_clients("client")
    if secure is None:
        return None
    key = own_helper_key or (secure.helper.public_key if secure.helper else "")
    usual = privacy.clip_norm * (1 + _NOISE_DEVIATIONS * privacy.noise_multiplier) if privacy else _USUAL_CHANGE
    return Terms(key, secure.min_clients, max_weight(spec, strategy), secure.max_change or max(usual, 1e-9), is_wide)


def masking_of(spec: TrainingSpec, terms: Terms, run_id: str, fold: Fold, name: Callable[[int], str]) -> Masking:
    groups: dict[int | None, list[MaskedPart]] = defaultdict(list)
    for update in fold.updates:
        assert update.invocation.model
        groups[update.group].append(MaskedPart(update.id, name(update.id), update.invocation.model.round))
    helper = spec.secure_aggregation.helper if spec.secure_aggregation else None
    return Masking(run_id, terms, list(groups.values()), helper.url if helper else None, helper.ca if helper else None)
