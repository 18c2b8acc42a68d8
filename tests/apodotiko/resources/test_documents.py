"""Files as people really type them."""

import json
import re
from contextlib import suppress

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from apodotiko.errors import InputError
from apodotiko.resources.documents import parse_documents
from apodotiko.resources.fleet import members
from apodotiko.resources.loader import load_plan, load_resources
from apodotiko.resources.names import derived_name, label_value, pooled_client_name
from tests.support.resources import INVALID, flclient, training

CLEAN = """\
apiVersion: apodotiko.dev/v1alpha1
kind: FederatedTraining
metadata:
  name: mnist
spec:
  task:
    name: not-installed
    config: {site: Zürich}
  clientPools:
    - name: small
      count: 2
      template:
        resources: {cpu: "2", memory: 2Gi}
  localTraining: {learningRate: 0.001}
"""
BODY = yaml.safe_load(CLEAN)
SERVED = BODY | {
    "status": {"phase": "Running"},
    "metadata": {"name": "mnist", "resourceVersion": "7", "managedFields": [{}]},
}
VARIANTS = {
    "exponent": CLEAN.replace("0.001", "1e-3").encode(),
    "bare cpu": CLEAN.replace('"2"', "2").encode(),
    "empty fields": (CLEAN + "  stop:\n  seed: null\n").encode(),
    "merge key": CLEAN.replace("{learningRate: 0.001}", "{<<: {learningRate: 5}, learningRate: 0.001}").encode(),
    "empty documents": f"---\n---\n# nothing\n---\n{CLEAN}---\n".encode(),
    "other objects": f"apiVersion: v1\nkind: Secret\n---\n\ufeff{CLEAN}".encode(),
    "list": yaml.safe_dump({"apiVersion": "v1", "kind": "List", "items": [SERVED]}).encode(),
    "json with tabs": json.dumps(BODY, indent="\t").encode(),
    "old mac line ends": CLEAN.replace("\n", "\r").encode(),
    "an anchor set twice": CLEAN.replace("name: ", "name: &name ").encode(),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32")},
    "utf-16-be": f"\ufeff{CLEAN}".encode("utf-16-be"),
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "t.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "t.yaml"

    return save


@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant_gives_the_clean_result(saved, name):
    clean = load_plan(saved(CLEAN))
    assert clean.training.spec.task.config == {"site": "Zürich"}
    plan = load_plan(saved(VARIANTS[name]))
    assert (plan.training.spec, plan.clients) == (clean.training.spec, clean.clients)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "  seed: 1\n  seed: 2\n", ":16: duplicate key 'seed'; it is also on line 15"),
        (CLEAN + "\tseed: 1\n", ":15: this line is indented with a tab"),
        (CLEAN.replace("2Gi", "2GB"), ":13: spec.clientPools[0].template.resources.memory: '2GB' is not a positive"),
        (CLEAN.replace("count:", "cuont:"), ":11: spec.clientPools[0].cuont: unknown field; did you mean count?"),
        (
            CLEAN + "  clients_per_round: 1\n",
            ":15: spec.clients_per_round: unknown field; did you mean clientsPerRound?",
        ),
        (CLEAN + "  strategy: {name: fedavgg}\n", ":15: spec.strategy.name: no strategy named 'fedavgg'"),
        (CLEAN + "  concurrencyRatio: .nan\n", ":15: spec.concurrencyRatio: nan is not a finite number"),
        (CLEAN.replace("FederatedTraining", "FederatedTrainig"), "did you mean FederatedTraining?"),
        (CLEAN.encode("cp1252"), ":8: is not UTF-8"),
        (f"{CLEAN}---\n{CLEAN}", ":19: metadata.name: a second FederatedTraining is named mnist"),
        (CLEAN + "  seed: !!python/object/apply:os.getpid ''\n", ":15: the tag"),
        ("a: &a [*a]", ":1: is nested more than 64 deep"),
        ("a: *b", ":1: found undefined alias"),
        (CLEAN + "  seed: !!int many\n", ":15: 'many' is not a valid int"),
        (CLEAN + "  ? [a]\n  : 1\n", ":15: a key must be plain text"),
        (f"```yaml\n{CLEAN}```\n", ":1: this line is Markdown; remove the lines with ```"),
        (CLEAN.replace("  task", "\u00a0 task"), ":6: this line has a no-break space"),
        (CLEAN.replace("count: ", "count:\u00a0"), ":11: this line has a no-break space"),
        (CLEAN.encode("utf-16-le"), "is not UTF-8; save the file as UTF-8"),
        ("- 1\n", "this is not a Kubernetes resource"),
        ("", "holds no FederatedTraining or FLClient"),
        *((yaml.safe_dump(body), message) for body, message in INVALID),
    ],
    ids=range(21 + len(INVALID)),
)
def test_a_fault_gives_one_message_with_its_line_and_cause(saved, content, message):
    with pytest.raises(InputError, match=re.escape(message)) as caught:
        load_resources(saved(content))
    assert "\n" not in str(caught.value)


def test_keys_and_values_are_read_as_kubectl_reads_them():
    (document,) = parse_documents(b"{1: 2024-03-14, no: 12:30, a: yes, b: '1e3', c: 1e3, d: =}", "f")
    assert document.value == {"1": "2024-03-14", "no": "12:30", "a": True, "b": "1e3", "c": 1000.0, "d": "="}


def test_a_selector_finds_the_files_own_clients_and_prices_follow_the_hardware(saved):
    clients = [
        flclient("small", {"study": "a"}),
        flclient("half", {"study": "b"}, resources={"cpu": "500m", "memory": "1024Mi"}),
        flclient("gpu", {"study": "a"}, resources={"gpu": {"fraction": 0.4}}),
        flclient("priced", {"study": "a"}, usdPerHour=3.6),
        flclient("excluded", {"study": "a", "broken": "yes"}),
        flclient("unlabelled"),
    ]
    requirements = [
        {"key": "study", "operator": "In", "values": ["a", "b"]},
        {"key": "broken", "operator": "DoesNotExist"},
    ]
    plan = load_plan(
        saved(yaml.safe_dump_all([training(clients=0, clientSelector={"matchExpressions": requirements}), *clients]))
    )
    prices = {it.name: it.usd_per_second for it in members(plan.clients)}
    assert prices == pytest.approx({"small": 0.000029, "half": 0.0000145, "gpu": 1.46 * 0.4 / 3600, "priced": 0.001})


@settings(max_examples=300)
@given(st.integers(0, len(CLEAN)), st.integers(0, 12), st.text(":-[]{}&*!|>'\"%@`#,?<=~ \t\n0e._xé\0", max_size=12))
def test_fuzzed_files_give_a_result_or_a_message(tmp_path_factory, start, length, junk):
    path = tmp_path_factory.getbasetemp() / "fuzzed.yaml"
    path.write_text(CLEAN[:start] + junk + CLEAN[start + length :])
    try:
        assert load_resources(path)
    except InputError as error:
        assert str(error).startswith(str(path))


@settings(max_examples=300)
@given(st.binary(max_size=60))
def test_fuzzed_bytes_give_json_values_or_a_message(content):
    with suppress(InputError):
        assert json.dumps([document.value for document in parse_documents(content, "f")])


NAMES = st.from_regex(r"[a-z0-9]{1,70}([-.][a-z0-9]{1,60}){0,3}", fullmatch=True)


@given(NAMES, NAMES)
def test_derived_names_are_valid_and_distinct(first, second):
    names = {first, second, first.replace(".", "-"), first + "0"}
    derived = {derived_name(name, role, limit=48) for name in names for role in ("evaluator", "fold-1", "fold-11")}
    assert len(derived) == 3 * len(names) and all(re.fullmatch("[a-z]([-a-z0-9]{0,46}[a-z0-9])?", it) for it in derived)
    labels = set(map(label_value, names))
    assert len(labels) == len(names) and all(re.fullmatch("[a-z0-9]([-.a-z0-9]{0,61}[a-z0-9])?", it) for it in labels)
    clients = {pooled_client_name(first, "p" * 63, number) for number in (1, 10, 99_999)}
    assert len(clients) == 3 and max(map(len, clients)) <= 253


def test_a_colon_without_a_space_is_named(tmp_path):
    (tmp_path / "t.yaml").write_text("spec:\n  stop: {maxRounds:20}\n")
    with pytest.raises(InputError, match=r"t\.yaml:2: a colon needs a space after it; write maxRounds: 20"):
        load_plan(tmp_path / "t.yaml")


@pytest.mark.parametrize("field", ["privacy", "secureAggregation"])
def test_a_protection_that_was_left_empty_is_not_taken_for_none(tmp_path, field):
    (path := tmp_path / "t.yaml").write_text(yaml.safe_dump(training(), sort_keys=False) + f"  {field}:\n")
    with pytest.raises(InputError, match=f"spec.{field}: has no value"):
        load_plan(path)
