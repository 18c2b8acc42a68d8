"""What the agreement leaves out, points out or refuses."""

import random
import re
import subprocess
import sys

import pytest

from apodotiko.errors import InputError
from apodotiko.tasks.table.columns import agree_on_columns
from apodotiko.tasks.table.encoding import encode_targets
from apodotiko.tasks.table.files import read_sheet
from tests.support.sheets import agreement_of, csv_of, released, save, sites, surveys_of, table_options

DRAW = random.Random(3)
AGES = [DRAW.randint(20, 80) for _ in range(40)]


def labelled(**counts):
    labels = [label for label, count in counts.items() for _ in range(count)]
    return csv_of(age=AGES[: len(labels)], outcome=labels)


@pytest.mark.parametrize(
    ("title", "values", "is_identifier"),
    [
        ("record", DRAW.sample(range(500, 540), 40), True),
        ("PatientID", DRAW.sample(range(10**6), 40), True),
        ("patient id", DRAW.sample(range(10**6), 20) * 2, True),
        ("case_id", [f"k{number}" for number in range(13)] * 3 + ["k0"], True),
        ("Case no.", DRAW.sample(range(10**6), 40), True),
        *((it, random.Random(1).sample(range(10**6), 40), True) for it in ("Patient", "OrderNo", "Fallnummer", "SSN")),
        ("PatientNumber", random.Random(1).sample(range(10**6), 20) * 2, True),
        ("card", DRAW.sample(range(10**9, 10**10), 40), True),
        ("income", sorted(DRAW.sample(range(10**6), 40)), False),
        ("uric acid", DRAW.sample(range(100, 900), 40), False),
        ("ward_id", [1, 2, 3, 4] * 10, False),
    ],
)
def test_identifiers_are_left_out_with_a_warning(tmp_path, title, values, is_identifier):
    files, name = sites(csv_of(**{title: values}, age=AGES)), title.lower()
    agreement = agreement_of(tmp_path, files)
    assert (name not in [it["name"] for it in agreement["features"]]) == is_identifier
    told = f"{name} names the person.*" if len(set(values)) < len(values) else f".* identifiers .*: {name}"
    assert [bool(re.fullmatch(told, it)) for it in agreement["warnings"]] == [True] * is_identifier
    wanted = {"categorical" if isinstance(values[0], str) else "numeric": [title]}
    assert len(agreement_of(tmp_path, files, **wanted)["features"]) == 2


@pytest.mark.parametrize(
    "tables",
    [
        [labelled(**{"<=50K": 30, ">50K": 3}), labelled(**{"<=50K": 9})],
        [labelled(**{"type 1": 30, "type 2": 3, "A+": 3, "A-": 3})],
        [labelled(**{"stage I": 30, "stage II": 3, "grade A": 3}), labelled(**{"stage I": 9, "grade B": 3})],
        [labelled(normal=30, abnormal=3)],
        [labelled(hypertension=30, hypotension=3)],
        [labelled(female=30, male=3)],
        [labelled(no=39, yes=1)],
        [labelled(yes=9, no=9, NA=5)],
        [labelled(**{"5": 15, "6": 15, "7": 8, "8": 1})],
        [labelled(cat=9), labelled(dog=9)],
    ],
    ids=range(10),
)
def test_labels_that_differ_for_real_raise_no_question(tmp_path, tables):
    assert len(agreement_of(tmp_path, sites(*tables))["target"]["labels"]) > 1


def test_a_mapping_merges_labels_and_categories_and_changes_no_survey(tmp_path):
    files = sites(csv_of(sex=["female", "male"] * 4), csv_of(sex=["F", "M"] * 3, outcome=["1", "0.0"] * 3))
    with pytest.raises(InputError, match=r"holds numbers at c1 .* map its labels"):
        agreement_of(tmp_path, files)
    mapping = {"Outcome": {"1": "Yes", "0": "no"}}
    with pytest.raises(InputError, match="F looks like another spelling of female, M looks like"):
        agreement_of(tmp_path, files, map=mapping)
    mapping |= {"sex": {"F": "female", "M": "male"}}
    agreement, options = agreement_of(tmp_path, files, map=mapping), table_options(map=mapping)
    assert (agreement["features"][0]["categories"], agreement["warnings"]) == (["female", "male"], [])
    assert encode_targets(read_sheet(tmp_path / "c1/t.csv", options), agreement, options).tolist() == [1, 0] * 3
    assert surveys_of(tmp_path, files, map=mapping) == surveys_of(tmp_path, files, kind="classification")


def test_a_word_beside_numeric_labels_is_a_label_and_not_a_missing_value(tmp_path):
    agreement = agreement_of(tmp_path, sites(labelled(**{"1": 9, "2": 9, "none": 5})))
    assert agreement["target"]["labels"] == ["1", "2", "none"]


def test_other_people_are_pointed_out_and_are_no_other_unit(tmp_path):
    adults, children = csv_of(age=[30 + it // 2 for it in AGES]), csv_of(age=[it // 5 - 3 for it in AGES])
    (warning,) = agreement_of(tmp_path, sites(adults, adults, children))["warnings"]
    assert re.fullmatch(r"column age: its mean is 6\.\d+ at c2, but 5\d\.\d+ at c[01]", warning)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"ignore": ["wieght"]}, "spec.task.config.ignore: no client has a column wieght; did you mean weight?"),
        ({"categorical": ["ag"]}, "spec.task.config.categorical: no client has a column ag; did you mean age?"),
        ({"map": {"outcom": {"a": "b"}}}, "spec.task.config.map: no client has a column outcom; did you mean outcome?"),
        ({"map": {"outcome": {"y": True}}}, "map.outcome.y: True is not text; put it in quotes, as YAML reads yes"),
        ({"columns": ["age", "outcom"]}, "target: outcome is not among the columns; did you mean outcom?"),
        ({"numeric": ["age"], "categorical": ["Age"]}, "age is to be read as numbers"),
        ({"map": {"outcome": {"\u201cY\u201d": "yes"}}}, 'is in curly quotes, which YAML takes for letters; write "Y"'),
        ({"hidden": [-3]}, "spec.task.config.hidden[0]: -3 is below 0"),
        ({"ignore": "age"}, "spec.task.config.ignore: 'age' is not a list; write [age]"),
    ],
)
def test_a_slip_in_the_options_is_an_error(tmp_path, config, message):
    with pytest.raises(InputError, match=re.escape(message)):
        agreement_of(tmp_path, sites(csv_of(age=AGES, weight=AGES)), **config)


def test_what_a_site_releases_is_enough_for_the_warnings_and_names_no_rare_label(tmp_path):
    table = csv_of(id=range(40), weight=AGES, outcome=["benign", "other"] * 19 + ["bengin"] * 2)
    told = released(tmp_path, table, ignore=["wieght"])
    first, second = agree_on_columns({"c0": told}, table_options(ignore=["wieght"]), tmp_path)["warnings"]
    assert "wieght may be misspelt; did you mean weight?" in first and second.endswith(": id")
    assert "bengin" not in str(told) and "mean" not in told["columns"]["id"]


def test_validate_checks_a_built_in_tasks_options_without_torch(tmp_path):
    def training(name, task):
        head = f"apiVersion: apodotiko.dev/v1alpha1\nkind: FederatedTraining\nmetadata: {{name: {name}}}\n"
        return f"{head}spec:\n  clientPools: [{{name: a, count: 1}}]\n  task: {task}\n---\n"

    def validate(text):
        program = (
            "import sys; sys.modules.update(torch=None, pyarrow=None); from apodotiko_tools.cli import main; main()"
        )
        command = [sys.executable, "-c", program, "validate", save(tmp_path / "t.yaml", text)]
        return subprocess.run(command, capture_output=True, text=True)

    wrong = validate(
        training("a", "{name: table, config: {targt: x}}") + training("b", "{name: images, config: {imageSize: 2}}")
    )
    assert wrong.returncode and "t.yaml:6: spec.task.config.targt: unknown field; did you mean target?" in wrong.stderr
    assert "t.yaml:13: spec.task.config.imageSize: 2 is below 8" in wrong.stderr
    other = validate(training("a", "{name: tabel, config: {target: x}}"))
    assert not other.returncode
    assert "was not checked, as tabel is not a built-in task; did you mean table?" in other.stderr


def test_a_column_of_codes_that_are_mostly_digits_can_be_ignored_as_its_error_says(tmp_path):
    files = sites(csv_of(age=AGES, ticket=["A/5", *range(3001, 3040)]))
    with pytest.raises(InputError, match=r"line 2, column ticket: 'a/5' is not a number.*spec.task.config.ignore"):
        agreement_of(tmp_path, files)
    assert [it["name"] for it in agreement_of(tmp_path, files, ignore=["ticket"])["features"]] == ["age"]


def test_a_label_that_is_mapped_to_na_is_missing_and_no_class(tmp_path):
    mapping = {"outcome": {"pending": "NA"}}
    agreement = agreement_of(tmp_path, sites(labelled(no=4, pending=3, yes=4)), map=mapping)
    assert (agreement["target"]["labels"], agreement["missing"]["outcome"]) == (["no", "yes"], 3)
    options = table_options(map=mapping)
    targets = encode_targets(read_sheet(tmp_path / "c0/t.csv", options), agreement, options)
    assert targets.tolist() == pytest.approx([0] * 4 + [float("nan")] * 3 + [1] * 4, nan_ok=True)


def test_a_misspelt_value_in_a_mapping_gets_a_suggestion(tmp_path):
    mapping = {"outcome": {"pendng": "no", "yess": "yes"}}
    warnings = agreement_of(tmp_path, sites(labelled(no=4, pending=3, yes=4)), map=mapping)["warnings"]
    assert warnings == ["spec.task.config.map: no client names pendng in the column outcome; did you mean pending?"]


def test_a_mapping_does_not_turn_measurements_into_categories_unasked(tmp_path):
    files, mapping = sites(csv_of(age=AGES, dose=["<1", *range(1, 40)])), {"dose": {"<1": "0.5"}}
    with pytest.raises(InputError, match="the column dose has many different numbers"):
        agreement_of(tmp_path, files, map=mapping)
    assert len(agreement_of(tmp_path, files, map=mapping, categorical=["dose"], minCount=1)["features"]) == 2


def test_a_client_that_knows_no_value_of_a_column_of_numbers_has_them_missing(tmp_path):
    agreement = agreement_of(tmp_path, sites(csv_of(dose=[1, 3] * 3), csv_of(dose=["unknown"] * 4)))
    assert (agreement["features"], agreement["missing"]["dose"]) == ([{"name": "dose", "mean": 2, "deviation": 1}], 4)
