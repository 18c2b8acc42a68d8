"""What `compare --tune` tries for each rival: three local rates, then a few values of its own main setting."""

from typing import Any

from apodotiko.resources.loader import Plan

SpecSettings = dict[str, Any]
"""Fields of the spec by their path, such as localTraining.learningRate."""

OURS = "adaptive"
"""It claims to need no tuning, and gets none."""
WITH_STEP = "apodotiko+step"
RIVALS = (WITH_STEP, "fedbuff", "fadas", "fedcompass", "apodotiko", "fedlesscan", "scaffold", "fedprox", "fedavg")
"""The likely winners come first, so that the others' trials can stop early."""
ORTHOGONAL = {"name": "orthogonal", "learningRate": 1, "momentum": 0.75}
"""Adaptive's step for a given model, and the base of its step from scratch. The rivals may have it too."""
_SMALL_FLEET = 20


def local_rates(plan: Plan) -> list[SpecSettings]:
    """The first is the file's own. Where that leaves the rate to the task, so does the trial."""
    local = plan.training.spec.local_training
    rate = local.learning_rate
    first, *others = _each("localTraining.learningRate", rate, float(f"{rate / 3:.3g}"), float(f"{rate * 3:.3g}"))
    return [first if local.names("learning_rate") else {}, *others]


def main_settings(name: str, plan: Plan, round_seconds: float) -> list[SpecSettings]:
    """The first is used while the local rate is chosen. `round_seconds` is what a round of FedAvg takes."""
    spec = plan.training.spec
    epochs, options = spec.local_training.epochs, spec.strategy
    steps, rate, mu = options.max_local_steps, options.global_rate, options.proximal_mu
    ratios = (1, 0.6, 0.3) if len(plan.clients) < _SMALL_FLEET else (0.3, 0.15, 0.6)
    timeouts = (max(1, round(round_seconds * share)) for share in (0.5, 0.25, 1))
    momentum = ORTHOGONAL | {"name": "momentum"}
    grids = {
        "fedavg": _each("localTraining.epochs", epochs, round(epochs / 3) or 2, 3 * epochs),
        "fedprox": _each("strategy.proximalMu", mu, mu / 10, mu * 10),
        "scaffold": _each("serverStep", *({"learningRate": it} for it in (1, 0.5, 2))),
        "fedlesscan": _each("strategy.roundTimeoutSeconds", *timeouts),
        "fedbuff": _each("serverStep", {"learningRate": 1}, {"learningRate": 3}, momentum, ORTHOGONAL),
        "fedcompass": _each("strategy.maxLocalSteps", steps, max(1, steps // 3), 3 * steps),
        "fadas": _each("strategy.globalRate", rate, float(f"{rate / 3:.3g}"), float(f"{rate * 3:.3g}")),
        "apodotiko": _each("concurrencyRatio", *ratios),
        WITH_STEP: _each("serverStep", momentum, ORTHOGONAL, {"name": "adam"}),
    }
    return grids.get(name, [{}])


def with_settings(plan: Plan, name: str, settings: SpecSettings) -> Plan:
    fields = plan.varied("apodotiko" if name == WITH_STEP else name).training.spec.manifest()
    for path, value in settings.items():
        outer, _, inner = path.partition(".")
        fields[outer] = fields[outer] | {inner: value} if inner else value
    return plan.changed(**fields)


def as_text(settings: SpecSettings) -> str:
    def shown(value: Any) -> str:
        return "{" + as_text(value) + "}" if isinstance(value, dict) else str(value)

    return ", ".join(f"{path}: {shown(value)}" for path, value in settings.items())


def _each(path: str, *values: Any) -> list[SpecSettings]:
    return [{path: value} for place, value in enumerate(values) if value not in values[:place]]
