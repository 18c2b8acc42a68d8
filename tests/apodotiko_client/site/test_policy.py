"""A site's policy: how it is read, and what it declines."""

import re
from datetime import UTC, datetime

import pytest
import yaml

from apodotiko.actions.site_rules import DeclinedError
from apodotiko.errors import InputError
from apodotiko.tasks.outlines import outlines
from apodotiko_client.site.hours import Span
from apodotiko_client.site.policy import Policy, load_policy, write_first_policy
from apodotiko_client.site.stores import is_within
from tests.support.processes import ROOT
from tests.support.requests import request_of

OPTIONS = {
    "target": {"oneOf": ["outcome", 1]},
    "ignore": {"includes": ["name"]},
    "testFraction": {"least": 0.1, "most": 0.5},
    "hidden": {"any": True},
}
CONFIG = {"target": "outcome", "ignore": ["id", "name"], "testFraction": 0.2}
COLUMNS = ["name", "age", "outcome"]
TABLE = {"name": "table", "columns": COLUMNS, "options": OPTIONS, "anyOptions": False}
NOISE = {"noise": "client", "noiseMultiplier": 1.0, "clipNorm": 1.0}
PAGE = ROOT / "docs" / "site-security.md"


def policy(folder, text="", **fields):
    usual = {"version": 2, "dataDir": "data", "tasks": [TABLE]}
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
        ({"encoding": "weights"}, "privacy"),
        ({"control_variates": True}, "privacy"),
    ],
)
def test_a_policy_declines_by_the_name_of_the_rule(tmp_path, fields, rule):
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
        task = {"name": name, "columns": COLUMNS, "options": {"ignore": {"includes": ["name"]}} | bounds}
        policy(tmp_path, tasks=[task]).check(request(task=name, config=config | {"ignore": ["name"]}, privacy=None))

    checked({option: {"oneOf": [value]} for option, value in config.items()})
    with pytest.raises(DeclinedError, match=rf"options.{rule}: .*could undo ignore"):
        checked(bounds)


@pytest.mark.parametrize("fields", [{"control_variates": True}, {"encoding": "weights"}, {"encoding": "int8"}])
def test_a_mask_goes_only_with_exact_changes_and_nothing_beside_them(tmp_path, fields):
    masked = {"privacy": None, "masking": {"helper_key": "key", "min_clients": 3, "max_weight": 9, "max_change": 1}}
    policy(tmp_path).check(request(**masked))
    with pytest.raises(DeclinedError, match=r"spec\.secureAggregation"):
        policy(tmp_path).check(request(**masked | fields))


@pytest.mark.parametrize("name", ["table", "our-table"])
def test_any_option_is_allowed_but_on_the_budget_the_policy_must_fix_one_that_could_probe(tmp_path, name):
    def checked(options, **fields):
        task = {"name": name, "columns": COLUMNS, "options": options}
        policy(tmp_path, tasks=[task]).check(request(task=name, **{"config": {probing: ["x"]}} | fields))

    for probing in outlines()["table"].probing_options:
        checked({}, config={"target": "age", "hidden": [3]})
        checked({}, privacy=None)
        checked({probing: {"oneOf": [["x"]]}})
        for loose in ({}, {probing: {"any": True}}):
            with pytest.raises(DeclinedError, match=f"options.{probing}: .*oneOf"):
                checked(loose)


@pytest.mark.parametrize("columns", [{}, {"columns": []}])
def test_a_table_without_a_list_of_columns_is_declined(tmp_path, columns):
    with pytest.raises(DeclinedError, match=r"tasks\[table\].columns"):
        policy(tmp_path, tasks=[{"name": "table"} | columns]).check(request())


def test_an_ignored_name_that_is_no_column_is_a_fault(tmp_path):
    with pytest.raises(InputError, match="name is not among the columns"):
        policy(tmp_path, tasks=[TABLE | {"columns": ["Full name", "outcome"]}])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "privacy: {totalEpsilom: 2}",
            r"policy.yaml:\d+.*privacy.totalEpsilom: unknown field; did you mean totalEpsilon\?",
        ),
        ("privacy: {totalEpsilon: '8,5'}", "privacy.totalEpsilon: '8,5' is not a number"),
        ("release: {counts: true}", "release: unknown field"),
        ("hours: [evenings]", r"hours\[0\]: 'evenings' is not a day"),
        ("hours: ['25:00-07:00']", "two different times"),
        ("hours: []", "hours: .*at least 1 item"),
        ("hours:", r"policy.yaml:\d+.*hours: has no value"),
        ("privacy:\n  totalEpsilon:", "privacy.totalEpsilon: has no value"),
        ("timeZone: Europe/Atlantis", "timeZone: .* is not a time zone"),
        ("stores: [s3://models]", r"stores\[0\]: .* is not an http\(s\) URL"),
        ("version: 2", "version"),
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
        policy(tmp_path, version=3, newRule=True)


def test_the_first_policy_is_the_defaults_with_the_datas_columns_and_never_replaces_one(tmp_path):
    rows = [f"P{row // 2:03},{30 + row % 7},{'no' if row % 3 else 'yes'}" for row in range(40)]
    (data := tmp_path / "d: ä").mkdir()
    (data / "visits.csv").write_text("\n".join(["Patient ID,Age: {years} 🙂,no", *rows]), "utf-8")
    write_first_policy(tmp_path / "site", data, ["table", "no"], ["https://s3.example.org/models"])
    write_first_policy(tmp_path / "site", tmp_path, [])
    tasks = [{"name": "table", "columns": ["age: {years} 🙂", "no"], "person": "patient id"}, {"name": "no"}]
    expected = policy(tmp_path, dataDir="d: ä", tasks=tasks, stores=["https://s3.example.org/models"])
    assert load_policy(tmp_path / "site" / "policy.yaml") == expected
    assert expected.data_of("table") == data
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


def test_the_policy_on_the_security_page_loads(tmp_path):
    (text,) = re.findall(r"```yaml\n(# policy\.yaml\n.*?)```", PAGE.read_text(), re.DOTALL)
    (tmp_path / "policy.yaml").write_text(text)
    assert load_policy(tmp_path / "policy.yaml").task("table").person == "patient id"


def test_the_security_page_names_every_field_of_a_policy():
    schema = Policy.model_json_schema()
    fields = {name for model in (schema, *schema["$defs"].values()) for name in model.get("properties", ())}
    table = "".join(line for line in PAGE.read_text().splitlines() if line.startswith("| `"))
    named = {word for code in re.findall(r"`([^`]+)`", table) for word in re.findall(r"\w+", code)}
    assert {"leastCount", "oneOf"} <= fields
    assert fields - named == set()
