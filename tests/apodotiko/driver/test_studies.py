"""What a request tells a site of its training."""

from apodotiko.actions.initialize import InitializeResult, Traits
from apodotiko.driver.journal import Journal
from apodotiko.driver.messages import Messages
from apodotiko.engine.events import Answered, Configured
from apodotiko.resources.fleet import Member
from apodotiko.resources.training import TrainingSpec
from apodotiko.store.folder import FolderStore
from apodotiko.store.initial_model import InitialUrls
from tests.support.resources import training


def members(names):
    return [Member(name, "cpu", 0.0) for name in names]


def surveying(tmp_path, names):
    journal = Journal(FolderStore(tmp_path), "run", "heart", spec := TrainingSpec.model_validate(training()["spec"]))
    journal.step(0, Configured(spec, members(names)))
    (id,) = journal.state.other_invocations
    journal.step(1, Answered(id, InitializeResult(needs="surveys", traits=Traits(algorithm="own"))))
    messages = Messages(journal, InitialUrls)
    return journal, lambda: messages.request(next(iter(journal.state.other_invocations.values())))


def test_a_survey_already_names_the_algorithm_so_that_one_approval_is_enough(tmp_path):
    _, request = surveying(tmp_path, "ab")
    assert (request().action.name, request().algorithm, request().study.name) == ("survey", "own", "heart")


def test_the_study_follows_the_fleet_and_the_spec(tmp_path):
    journal, request = surveying(tmp_path, "ab")
    first, spec = request().study, journal.state.spec
    journal.step(2, Configured(spec, members("ac")))
    assert (first.clients, request().study.clients) == (["a", "b"], ["a", "c"])
    journal.step(3, Configured(spec.changed(stop={"maxRounds": 999}), members("ac")))
    assert request().study.most_rounds == 999
