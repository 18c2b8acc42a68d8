"""How a training divides `spec.privacy.epsilon` among its surveys, fits and evaluations.

Each holder of data has the whole budget to itself: each client, and the evaluator for a central test set. A holder is
charged when it is asked, and gets that back only if it is certain that nothing was read.
"""

import math
from dataclasses import replace
from functools import lru_cache

from apodotiko.accountant import Noise, epsilon_spent, name_risk_for, noise_for
from apodotiko.engine.state import State
from apodotiko.engine.state.preparing import Allowance
from apodotiko.resources.learning import ServerStep

MOST_FOR_SURVEYS = 0.5
_FOR_THE_LAST_EVALUATION, _FOR_ALL_EVALUATIONS = 0.1, 0.15
_EVALUATIONS_FOR_A_TARGET = 10
_ROUNDING = 1e-9


def plan(state: State, updates_in_a_round: int, is_central: bool) -> Allowance:
    """Once the surveys are done. It stays, so that a later change of spec.stop cannot stretch the budget."""
    stop, settings, fleet = state.spec.stop, state.preparing.traits.private, max(1, len(state.clients))
    if state.steps:
        return _for_steps(state, state.steps.most, is_central)
    assert settings and settings.learning_rate
    has_target = stop.target_accuracy or (stop.metric and stop.metric.target is not None)
    evaluations = min(_EVALUATIONS_FOR_A_TARGET, stop.max_rounds) if has_target else 1
    reserve = 0.0 if is_central else _FOR_ALL_EVALUATIONS if evaluations > 1 else _FOR_THE_LAST_EVALUATION
    fits = math.ceil(stop.max_rounds * min(updates_in_a_round, fleet) / fleet)
    return Allowance(
        rounds=stop.max_rounds,
        fit_share=(1 - reserve - max(state.counted.values(), default=0.0)) / fits,
        sampling_rate=min(1.0, settings.passes / fits),
        learning_rate=settings.learning_rate,
        evaluations=evaluations,
        evaluation_share=(reserve or 1.0) / evaluations,
        reserve=reserve / evaluations,
    )


def _for_steps(state: State, steps: int, is_central: bool) -> Allowance:
    """Each step sums all persons. What is kept for the evaluation can also pay for a last step that failed once."""
    share = (1 - _FOR_THE_LAST_EVALUATION - max(state.counted.values(), default=0.0)) / steps
    return Allowance(steps, share, 1.0, 1.0, 1, 1.0 if is_central else _FOR_THE_LAST_EVALUATION, reserve=0.0)


def noise_of(state: State, action: str) -> Noise | None:
    """None if the action reads no data, or the training has no budget."""
    privacy, share = state.spec.privacy, _share_of(state, action)
    if not (share and privacy and privacy.epsilon):
        return None
    rate = _planned(state).sampling_rate if action == "fit" else 1.0
    noise = noise_for(share, privacy.epsilon, privacy.delta, rate)
    return replace(noise, name_risk=name_risk_for(share, privacy.delta)) if action == "survey" else noise


def can_afford(state: State, holder: str | None, action: str) -> bool:
    """Until the end, enough is left for the last evaluation."""
    if not state.spec.epsilon:
        return True
    counted, allowance = state.counted.get(holder or "", 0.0), state.preparing.allowance
    if action == "survey":
        return counted + _share_of(state, action) <= MOST_FOR_SURVEYS + _ROUNDING
    assert allowance
    spent = counted + state.releases.get(holder or "", 0) * allowance.fit_share
    kept = allowance.reserve if action == "fit" else 0.0 if state.reason else allowance.evaluation_share
    return spent + _share_of(state, action) + kept <= 1 + _ROUNDING


def can_afford_spare(state: State, client: str) -> bool:
    """Whether another fit would leave the last evaluation's share untouched."""
    spent = state.counted.get(client, 0.0) + (state.releases.get(client, 0) + 1) * _planned(state).fit_share
    return spent + _FOR_THE_LAST_EVALUATION <= 1 + _ROUNDING


def count(state: State, holder: str | None, action: str, change: int) -> None:
    """For a survey or an evaluation. Fits are counted in `State.releases`."""
    if share := _share_of(state, action):
        state.counted[holder or ""] = max(0.0, state.counted.get(holder or "", 0.0) + change * share)


def spent_epsilon(state: State) -> float:
    privacy, fit = state.spec.privacy, noise_of(state, "fit") if state.preparing.allowance else None
    assert privacy and privacy.epsilon
    holders = state.counted.keys() | state.releases.keys()
    uses = {(state.counted.get(it, 0.0), state.releases.get(it, 0)) for it in holders}
    return max((_epsilon(privacy.epsilon, privacy.delta, fit, *it) for it in uses), default=0.0)


def server_step(state: State) -> ServerStep:
    """Adam needs no count of persons. Its rate falls to 0, so that the last model has averaged the noise."""
    allowance, given = _planned(state), state.spec.server_step or ServerStep(name="adam")
    left = max(1, allowance.rounds - state.rounds) / allowance.rounds
    return given.model_copy(update={"learning_rate": (given.learning_rate or allowance.learning_rate) * left})


def unused_fields(state: State) -> str | None:
    spec = state.spec
    local = [name for name, it in spec.local_training.unfilled().manifest().items() if (name, it) != ("epochs", 1)]
    names = [f"spec.localTraining.{it}" for it in local] + ["spec.stop.patienceRounds"] * bool(
        spec.stop.patience_rounds
    )
    why = (
        "each round is one step of Adam at the server, at spec.serverStep.learningRate, and the last model is the best"
    )
    return f"under spec.privacy.epsilon {why}; so these have no effect: {', '.join(names)}" if names else None


def _planned(state: State) -> Allowance:
    assert state.preparing.allowance
    return state.preparing.allowance


def _share_of(state: State, action: str) -> float:
    inquiry, allowance = state.preparing.inquiry, state.preparing.allowance
    if action == "survey":
        return inquiry.share if inquiry else 0.0
    return {"fit": allowance.fit_share, "evaluate": allowance.evaluation_share}.get(action, 0.0) if allowance else 0.0


@lru_cache(maxsize=4096)
def _epsilon(epsilon: float, delta: float, fit: Noise | None, counted: float, fits: int) -> float:
    """Unsampled releases together tell as much as one with the sum of their shares."""
    releases = {fit: fits} if fit else {}
    if counted > _ROUNDING:
        joint = noise_for(counted, epsilon, delta)
        releases[joint] = releases.get(joint, 0) + 1
    return epsilon_spent(releases, delta)
