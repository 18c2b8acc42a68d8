"""Whether an edit gives a run other code or data, under which its earlier figures no longer hold."""

from apodotiko.resources.client import ClientTemplate
from apodotiko.resources.training import TrainingSpec


def has_new_inputs(earlier: TrainingSpec, spec: TrainingSpec) -> bool:
    """Clients that only come or go do not count, and nor does other hardware."""
    before, now = _inputs(earlier), _inputs(spec)
    return any(before[place] != now[place] for place in before.keys() & now.keys())


def _inputs(spec: TrainingSpec) -> dict[str | None, object]:
    """By pool, and under None the evaluator's."""
    template = spec.evaluation.template or next((pool.template for pool in spec.client_pools), ClientTemplate())
    pools: dict[str | None, object] = {pool.name: _code_and_data(pool.template) for pool in spec.client_pools}
    return pools | {None: (spec.evaluation.mode, _code_and_data(template))}


def _code_and_data(template: ClientTemplate) -> object:
    return template.image, template.env, template.env_from, template.volumes, template.volume_mounts
