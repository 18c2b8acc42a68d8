"""The evaluator's way from noisy surveys to a first model."""

from dataclasses import replace

from pydantic import ValidationError

from apodotiko.counts import Counts, Inquiry, PrivateTraining
from apodotiko.engine.stages.quorum import named
from apodotiko.errors import InputError
from apodotiko.json_type import Json
from apodotiko.task import Task, overrides
from apodotiko_client.private.counting import PERSONS

HEAD_COUNT = Inquiry(question={}, share=0.01)
_RATE_FROM_SCRATCH, _RATE_FROM_PRETRAINED = 0.007, 0.002
_DEVIATIONS = 3


def answers_in(surveys: dict[str, Json]) -> dict[str, Counts]:
    answers = {}
    for client, survey in surveys.items():
        try:
            answers[client] = Counts.model_validate(survey.get("counts"))
        except ValidationError:
            raise InputError(f"the survey of {client} holds no noisy counts") from None
    return answers


def doubts_of_head_count(answers: dict[str, Counts]) -> list[str]:
    """A site that cannot read its data answers with noise alone, and would do so in every round."""
    counted = {client: sum(it.totals.get(PERSONS, ())) for client, it in answers.items()}
    faint = [client for client, it in answers.items() if counted[client] < _DEVIATIONS * it.deviation]
    cause = "there are too few for this epsilon, or the data cannot be read, of which a site's log has the cause"
    if sum(counted.values()) < _DEVIATIONS * sum(it.deviation**2 for it in answers.values()) ** 0.5:
        raise InputError(f"spec.privacy.epsilon: no persons can be told from the noise; {cause}")
    return [f"no persons can be told from the noise at {named(faint)}; {cause}"] if faint else []


def settings_of(task: Task, is_random: bool) -> PrivateTraining:
    given = task.private_training()
    usual = _RATE_FROM_SCRATCH if is_random else _RATE_FROM_PRETRAINED
    return replace(given, learning_rate=given.learning_rate or usual)


def unused_hooks(task: Task) -> list[str]:
    instead = "each round is one step of Adam at the server, whose rate is spec.serverStep.learningRate"
    return [f"under spec.privacy.epsilon the task's optimizer() is not used: {instead}"] * overrides(task, "optimizer")
