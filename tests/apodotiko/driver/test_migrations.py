"""A checkpoint that format 2 stored at any stage of a training goes on to the end."""

import gzip
import json

import pytest

from apodotiko.actions.action import Reply
from apodotiko.driver.formats import CHECKPOINTS, SEGMENTS, Observed, Segment, decode
from apodotiko.driver.messages import reply_event
from apodotiko.engine.events import Folded, Resumed, TimerFired
from apodotiko.engine.machine import Engine
from apodotiko.errors import InputError
from apodotiko.plugins import strategy_class
from tests.support.answers import answered
from tests.support.processes import ROOT

# By what was under way: the checkpoint, and the keys that its release kept for it.
MOMENTS = json.loads(gzip.decompress((ROOT / "tests" / "fixtures" / "format-2" / "moments.json.gz").read_bytes()))


def opened(moment):
    checkpoint = decode(CHECKPOINTS, json.dumps(MOMENTS[moment]["checkpoint"]).encode(), moment)
    return checkpoint, Engine(checkpoint.state, strategy_class(checkpoint.state.spec.strategy.name)())


@pytest.mark.parametrize("moment", MOMENTS)
def test_it_goes_on_to_the_end(moment):
    _, engine = opened(moment)
    state, event = engine.state, Resumed()
    while state.phase == "Running":
        engine.step(state.timer if isinstance(event, TimerFired) else state.now + 1, event)
        figures = {"samples": 10, "trained_samples": 10, "duration_seconds": 1, "metrics": {"accuracy": 0.5}}
        answers = [answered(it, **figures) for it in (*state.other_invocations.values(), *state.fits.values())]
        event = Folded(state.fold.id) if state.fold else answers[0] if answers else TimerFired()
    assert (state.phase, state.rounds) == ("Succeeded", 3)


@pytest.mark.parametrize("moment", MOMENTS)
def test_it_keeps_every_object_that_it_needs(moment):
    checkpoint, engine = opened(moment)
    never_written = {f"states/{it.id}-{it.client}.safetensors" for it in checkpoint.state.other_invocations.values()}
    assert engine.live_keys() == set(MOMENTS[moment]["live"]) - never_written


@pytest.mark.parametrize("moment", MOMENTS)
def test_an_answer_becomes_the_result_of_its_action(moment):
    checkpoint, _ = opened(moment)
    (stored, record), (event, *_) = MOMENTS[moment]["checkpoint"]["entries"][:2], checkpoint.entries
    is_merge = moment.startswith("after merge")
    assert event.event.result.action == ("merge" if is_merge else record["action"])
    assert getattr(event.event.result, "samples", 0) == stored["event"]["samples"]
    assert (getattr(event.event.result, "needs", None) == "surveys") == stored["event"]["needs_survey"]


def test_a_checkpoint_without_its_state_is_called_damaged():
    with pytest.raises(InputError, match="is damaged"):
        decode(CHECKPOINTS, b'{"format_version": 2}', "it")


def test_a_name_that_grows_when_it_is_cleaned_can_be_read_back():
    result = {"action": "evaluate", "metrics": {"a" * 40 + " X-Amz-Signature=1": 1}}
    segment = Segment([Observed(0, reply_event(1, Reply(result=result)))])
    assert decode(SEGMENTS, SEGMENTS.dump_json(segment), "it") == segment
