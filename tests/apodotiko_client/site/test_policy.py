"""A site's policy: how it is read, and what it declines."""

from datetime import UTC, datetime

import pytest
import yaml

from apodotiko.actions.site_rules import DeclinedError
from apodotiko.errors import InputError
from apodotiko_client.causes import PHRASES
from apodotiko_client.site import policy as policies
from apodotiko_client.site.hours import Span
from apodotiko_client.site.ledger import Spending
from apodotiko_client.site.policy import implied_policy, load_policy, write_first_policy
from apodotiko_client.site.stores import is_within
from tests.support.manual import blocks
from tests.support.processes import ROOT
from tests.support.requests import request_of

OPTIONS = {
    "target": {"oneOf": ["outcome", 1]},
    "ignore": {"includes": ["name"]},
    "testFraction": {"least": 0.1, "most": 0.5},
    "hidden": {"any": True},
}
CONFIG = {"target": "outcome", "ignore": ["id", "name"], "testFraction": 0.2}
NOISE = {"noise": "client", "noiseMultiplier": 1.0, "clipNorm": 1.0}


def policy(folder, text="", **fields):
    usual = {"version": 1, "dataDir": "data", "tasks": [{"name": "table", "options": OPTIONS}]}
    (folder / "policy.yaml").write_text(yaml.safe_dump(usual | fields) + text)
    return load_policy(folder / "policy.yaml")


def request(**fields):
    usual = {"action": "fit", "run_id": "r", "task": "table", "config": CONFIG, "encoding": "deltas", "privacy": NOISE}
    return request_of(**usual | fields)


@pytest.mark.parametrize(
    ("fields", "rule"),
    [
        ({"task": "digits"}, "tasks"),
        ({"action": "initialize"}, "tasks"),
        ({"action": "publish"}, "tasks"),
        ({"action": "evaluate", "client": None}, "tasks"),
        ({"action": "merge"}, "tasks"),
        ({"action": "survey"}, "release.surveys"),
        ({"config": CONFIG | {"minCount": 1}}, "tasks[table].options"),
        ({"config": CONFIG | {"target": "name"}}, "tasks[table].options.target"),
        ({"config": CONFIG | {"target": True}}, "tasks[table].options.target"),
        ({"config": CONFIG | {"ignore": "name"}}, "tasks[table].options.ignore"),
        ({"config": CONFIG | {"ignore": ["id"]}}, "tasks[table].options.ignore"),
        *(
            ({"config": CONFIG | {"testFraction": it}}, "tasks[table].options.testFraction")
            for it in (0.01, 0.6, None, "0.2", float("nan"))
        ),
        ({"local": {"epochs": 101}}, "mostEpochs"),
        ({"privacy": None}, "privacy.leastNoise"),
        ({"privacy": NOISE | {"noise": "server"}}, "privacy.leastNoise"),
        ({"privacy": NOISE | {"noiseMultiplier": 0.99}}, "privacy.leastNoise"),
        ({"privacy": NOISE | {"clipNorm": 101.0}}, "privacy.mostClipNorm"),
        ({"encoding": "weights"}, "privacy"),
        ({"control_variates": True}, "privacy"),
    ],
)
def test_the_defaults_decline_by_the_name_of_the_rule(tmp_path, fields, rule):
    policy(tmp_path).check(request())
    with pytest.raises(DeclinedError) as declined:
        policy(tmp_path).check(request(**fields))
    assert str(declined.value).startswith(f"policy.{rule}: ")


@pytest.mark.parametrize(
    ("bounds", "config", "rule"),
    [
        ({}, {"target": "name"}, "target"),
        ({"target": {"any": True}}, {"target": "name"}, "target"),
        ({"target": {"oneOf": ["outcome"]}}, {"target": "outcome", "columns": ["x", "name", "outcome"]}, "columns"),
    ],
)
@pytest.mark.parametrize("name", ["table", "our-table"])
def test_no_free_option_can_undo_an_ignore_that_the_policy_requires(tmp_path, name, bounds, config, rule):
    def checked(bounds):
        task = {"name": name, "anyOptions": True, "options": {"ignore": {"includes": ["name"]}} | bounds}
        policy(tmp_path, tasks=[task]).check(request(task=name, config=config | {"ignore": ["name"]}))

    checked({option: {"oneOf": [value]} for option, value in config.items()})
    with pytest.raises(DeclinedError, match=rf"options.{rule}: .*could undo ignore"):
        checked(bounds)


@pytest.mark.parametrize("fields", [{"control_variates": True}, {"encoding": "weights"}, {"encoding": "int8"}])
def test_a_mask_goes_only_with_exact_changes_and_nothing_beside_them(tmp_path, fields):
    masked = {"privacy": None, "masking": {"helper_key": "key", "min_clients": 3, "max_weight": 9, "max_change": 1}}
    implied_policy(tmp_path, 0).check(request(**masked))
    with pytest.raises(DeclinedError, match=r"spec\.secureAggregation"):
        implied_policy(tmp_path, 0).check(request(**masked | fields))


def test_only_a_function_with_no_policy_and_no_noise_may_be_an_evaluator(tmp_path):
    implied_policy(tmp_path, 0).check(request(action="publish", privacy=None))
    for stricter in (implied_policy(tmp_path, 1), policy(tmp_path, privacy={"leastNoise": 0})):
        with pytest.raises(DeclinedError, match="publish"):
            stricter.check(request(action="publish"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("privacy: {leastNoice: 2}", r"policy.yaml:\d+.*privacy.leastNoice: unknown field; did you mean leastNoise\?"),
        ("privacy: {totalEpsilon: '8,5'}", "privacy.totalEpsilon: '8,5' is not a number"),
        ("release: {counts: 'no'}", "release.counts: 'no' is not true or false"),
        ("hours: [evenings]", r"hours\[0\]: 'evenings' is not a day"),
        ("hours: ['25:00-07:00']", "two different times"),
        ("hours: []", "hours: .*at least 1 item"),
        ("hours:", r"policy.yaml:\d+.*hours: has no value"),
        ("privacy:\n  leastNoise:", "privacy.leastNoise: has no value"),
        ("timeZone: Europe/Atlantis", "timeZone: .* is not a time zone"),
        ("stores: [s3://models]", r"stores\[0\]: .* is not an http\(s\) URL"),
        ("version: 1", "version"),
        ("---\nthreads: 1", "holds 2 YAML documents"),
    ],
)
def test_a_faulty_policy_is_refused_with_its_field(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        policy(tmp_path, text)


@pytest.mark.parametrize("bound", [{}, {"oneOf": None}, {"any": True, "most": 3}, {"least": 2, "most": 1}])
def test_a_bound_that_was_left_unfinished_does_not_allow_everything(tmp_path, bound):
    with pytest.raises(InputError, match=r"tasks\[0\].options.target: "):
        policy(tmp_path, tasks=[{"name": "table", "options": {"target": bound}}])


def test_a_policy_from_a_newer_release_asks_for_an_upgrade(tmp_path):
    with pytest.raises(InputError, match="upgrade Apodotiko"):
        policy(tmp_path, version=2, newRule=True)


def test_the_first_policy_is_the_defaults_and_never_replaces_one(tmp_path):
    write_first_policy(tmp_path / "site", tmp_path / "d: ä", ["table", "no"], [])
    write_first_policy(tmp_path / "site", tmp_path, [], [])
    expected = policy(tmp_path, dataDir="d: ä", tasks=[{"name": "table"}, {"name": "no"}])
    assert load_policy(tmp_path / "site" / "policy.yaml") == expected
    assert expected.data_of("table") == tmp_path / "d: ä"
    assert (tmp_path / "site").stat().st_mode & 0o777 == 0o700


@pytest.mark.parametrize(
    ("span", "inside", "outside"),
    [
        ("Mon-Fri 18:00-07:00", ["1 18:00", "2 06:59", "6 03:00"], ["1 03:00", "1 17:59", "2 07:00", "6 19:00"]),
        ("saturday \u2013 Monday", ["6 00:00", "7 12:00", "1 23:59"], ["2 00:00", "5 23:59"]),
        ("Sun 22:00-2:00", ["7 22:00", "1 01:59"], ["7 01:00", "1 22:00"]),
        ("00:00-24:00", ["3 00:00", "7 23:59"], []),
    ],
)
def test_hours_run_over_midnight_and_over_the_weeks_end(span, inside, outside):
    times = [datetime.strptime(f"2024-01-0{it}", "%Y-%m-%d %H:%M") for it in inside + outside]  # The 1st is a Monday.
    assert list(map(Span.parse(span).holds, times)) == [True] * len(inside) + [False] * len(outside)


def test_hours_are_in_the_policys_time_zone(tmp_path):
    tokyo = policy(tmp_path, hours=["09:00-10:00"], timeZone="Asia/Tokyo")
    assert [tokyo.is_open(datetime(2024, 1, 1, hour, 30, tzinfo=UTC)) for hour in (0, 9)] == [True, False]


@pytest.mark.parametrize(
    ("url", "is_allowed"),
    [
        ("https://s3.example.org/models/a/1?X-Amz-Credential=a%2F..%2Fb", True),
        ("https://S3.example.org:443/models/1", True),
        ("http://s3.example.org/models/1", False),
        ("https://s3.example.org:8443/models/1", False),
        ("https://s3.example.org:99999/models/1", False),
        ("https://s3.example.org/models-of-others/1", False),
        ("https://s3.example.org/models/../other/1", False),
        ("https://s3.example.org/models/%2e%2e%2fother/1", False),
        ("https://s3.example.org.other.example/models/1", False),
        ("https://s3.example.org@other.example/models/1", False),
        ("https://other.example\\@s3.example.org/models/1", False),
        ("https://s3.example.org/models/1\r\nHost: other.example", False),
        ("file:///models/1", False),
    ],
)
def test_a_store_is_matched_by_its_origin_and_whole_folders(url, is_allowed):
    assert is_within(url, "https://s3.example.org/models/") == is_allowed


def test_the_policy_on_the_sites_page_accepts_that_pages_training(tmp_path):
    resources, *_, example = blocks("yaml", "sites.md")
    (tmp_path / "policy.yaml").write_text(example)
    config = list(yaml.safe_load_all(resources))[-1]["spec"]["task"]["config"]
    for action in ("survey", "fit", "evaluate", "compare"):
        asked = request(
            action=action, config=config, privacy=None, rounds=1, metric={"name": "loss", "goal": "minimize"}
        )
        assert not list(load_policy(tmp_path / "policy.yaml").objections(asked))


def test_the_security_page_has_a_valid_policy_every_field_and_true_figures(tmp_path):
    page, (example,) = (ROOT / "docs" / "site-security.md").read_text(), blocks("yaml", "site-security.md")
    (tmp_path / "policy.yaml").write_text(example)
    assert load_policy(tmp_path / "policy.yaml").release.least_count == 20
    models = {"": policies.Policy, "tasks[].": policies.TaskPolicy}
    models |= {"privacy.": policies.PrivacyPolicy, "release.": policies.ReleasePolicy}
    names = {prefix + field.alias for prefix, model in models.items() for field in model.model_fields.values()}
    assert not [name for name in names - {"tasks", "privacy", "release"} if f"`{name}`" not in page]
    held = [Spending().updates_left(policies.PrivacyPolicy(), noise) for noise in (1, 5, 20)]
    assert "{} updates at a multiplier of 1, {} at 5, and {:,} at 20".format(*held) in page
    assert f"One of {len(PHRASES)} " in page
    assert {Spending().updates_left(implied_policy(tmp_path, it).privacy, it) for it in (0.01, 1, 5, 300)} == {100}
