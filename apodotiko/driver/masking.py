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
# In units of one person's gradient. It holds a noise of thousands, and the grid's step of 0.001 is far below any noise.
_USUAL_SUM_OVER_PERSONS = 2.0**16


def terms_of(spec: TrainingSpec, strategy: Strategy, own_helper_key: str | None, is_wide: bool = False) -> Terms | None:
    if (secure := spec.secure_aggregation) is None:
        return None
    key = own_helper_key or (secure.helper.public_key if secure.helper else "")
    return Terms(key, secure.min_clients, max_weight(spec, strategy), secure.max_change or _usual_change(spec), is_wide)


def _usual_change(spec: TrainingSpec) -> float:
    if spec.privacy is None:
        return _USUAL_CHANGE
    if whole := spec.privacy.of_whole_clients("client"):
        return max(whole.clip_norm * (1 + _NOISE_DEVIATIONS * whole.noise_multiplier), 1e-9)
    return _USUAL_SUM_OVER_PERSONS


def masking_of(spec: TrainingSpec, terms: Terms, run_id: str, fold: Fold, name: Callable[[int], str]) -> Masking:
    groups: dict[int | None, list[MaskedPart]] = defaultdict(list)
    for update in fold.updates:
        assert update.invocation.model
        groups[update.group].append(MaskedPart(update.id, name(update.id), update.invocation.model.round))
    return masking_for(spec, terms, run_id, list(groups.values()))


def masking_for(spec: TrainingSpec, terms: Terms, run_id: str, groups: list[list[MaskedPart]]) -> Masking:
    helper = spec.secure_aggregation.helper if spec.secure_aggregation else None
    return Masking(run_id, terms, groups, helper.url if helper else None, helper.ca if helper else None)
