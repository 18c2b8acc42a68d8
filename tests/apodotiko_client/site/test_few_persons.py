"""In an approved study, the least count is of persons, and a rare label is not counted out."""

import pytest

from apodotiko_client.site.agent import open_agent
from tests.support.hostile import AGREEMENT, COLUMNS, CONFIG, STUDY, model_file, write_policy
from tests.support.sheets import csv_of, save

pytestmark = pytest.mark.usefixtures("near_trainers")
_CONFIG = CONFIG | {"testFraction": 0.5, "validationFraction": 0, "hidden": []}
_ASKED = {"config": _CONFIG, "shares_tallies": True, "study": STUDY | {"varies_fits": True}}
_COMPARED = {"config": _CONFIG, "rounds": 1, "metric": {"name": "loss", "goal": "minimize"}}


def clinic(root, store, persons, ill):
    """Each person has twelve visits."""
    whose = [row // 12 for row in range(12 * persons)]
    outcomes = ["yes" if it < ill else "no" for it in whose]
    columns = {"age": whose, "city": ["ulm"] * len(whose), "note": whose, "outcome": outcomes}
    save(root / "data" / "t.csv", csv_of(patient=[f"P{it:03}" for it in whose], **columns))
    agreement = AGREEMENT | {"split": {"seed": 0, "copies": 1}, "persons": [], "identifiers": []}
    store.objects["/models/model"] = model_file(agreement, _CONFIG)
    tasks = [{"name": "table", "columns": COLUMNS, "person": "patient"}]
    return open_agent(write_policy(root / "site", tasks=tasks, stores=[f"{store.url}/models"]))


def compared(store, agent):
    return store.ask_approved(agent, "compare", reads={"first": f"{store.url}/models/model"}, **_COMPARED)


def test_many_rows_of_a_few_persons_are_too_few(tmp_path, store):
    with clinic(tmp_path, store, persons=9, ill=4) as agent:
        replies = [store.ask_approved(agent, it, config=_CONFIG) for it in ("fit", "count", "evaluate")]
        replies.append(compared(store, agent))
    assert {it.message for it in replies} == {"policy.leastCount: it has fewer than 10 persons for this"}
    assert not store.uploads


def test_a_fit_of_some_samples_must_be_sure_to_have_enough_persons(tmp_path, store):
    fields = {"config": _CONFIG, "study": _ASKED["study"]}
    with clinic(tmp_path, store, persons=80, ill=40) as agent:
        assert store.ask_approved(agent, max_samples=9 * 12, **fields).refusal == "declined"
        assert store.ask_approved(agent, max_samples=9 * 12 + 1, **fields).refusal is None


@pytest.mark.parametrize(("ill", "is_told"), [(8, False), (40, True)])
def test_tallies_and_metrics_by_label_leave_only_if_no_label_is_rare(tmp_path, store, ill, is_told):
    with clinic(tmp_path, store, persons=80, ill=ill) as agent:
        evaluated = store.ask_approved(agent, "evaluate", **_ASKED).result
        comparisons = [] if is_told else [compared(store, agent).result.compared]
    for names in (evaluated.metrics, *comparisons):
        assert {"loss", "accuracy"} <= names.keys()
        assert ("recall" in names, "majority_baseline" in names) == (is_told, is_told)
    assert (evaluated.has_tallies, bool(store.uploads)) == (is_told, is_told)
    assert "auc" in evaluated.no_means
