"""The policy: the site's own file of what a coordinator may ask. What it does not allow is declined.

Every check here reads the request and the policy, and never the data, so its message may leave the site.
"""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

import yaml
from pydantic import AfterValidator, Field, model_validator

from apodotiko.actions.action import Request
from apodotiko.actions.site_rules import DeclinedError, SiteRules
from apodotiko.errors import InputError
from apodotiko.resources.documents import Document, Location, read_documents
from apodotiko.resources.problems import dotted, validated
from apodotiko.resources.schema import HttpUrl, Schema, Word
from apodotiko.resources.secure import HelperKey
from apodotiko.tasks.folders import plain
from apodotiko.tasks.outlines import outlines
from apodotiko.transport.versions import check_version
from apodotiko_client.site import migration
from apodotiko_client.site.folder import SiteFolder
from apodotiko_client.site.hours import Span

_VERSION = 2


def _span(text: str) -> str:
    Span.parse(text)
    return text


def _zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"{name[:60]!r} is not a time zone that this machine knows, such as Europe/Berlin") from None
    return name


Folder = Annotated[str, Field(min_length=1, max_length=4096, pattern=r"^[^\x00]*$")]
Column = Annotated[str, Field(min_length=1, max_length=4096)]


class Bound(Schema):
    any: bool = False
    """The coordinator may set the option as it likes, or leave it out."""
    one_of: list[Any] | None = None
    """It must be one of these values."""
    includes: list[Any] | None = Field(None, min_length=1)
    """It must be a list that holds all of these."""
    least: float | None = None
    """It must be a number, and at least this."""
    most: float | None = None
    """It must be a number, and at most this."""

    @model_validator(mode="after")
    def _says_one_thing(self) -> Self:
        if self.any == any(it is not None for it in (self.one_of, self.includes, self.least, self.most)):
            raise ValueError("needs either any: true, or some of oneOf, includes, least and most")
        if self.least is not None and self.most is not None and self.least > self.most:
            raise ValueError("least is above most, so no value could pass")
        return self

    def objection(self, value: Any) -> str | None:
        """None stands for an option that is left out. Its default is the task's, and may be out of bounds."""
        if self.any:
            return None
        if self.one_of is not None and not _is_among(value, self.one_of):
            return "must be set, to a value that the policy lists"
        if self.includes and not (isinstance(value, list) and all(_is_among(it, value) for it in self.includes)):
            return "must be a list that holds all that the policy lists"
        is_number = type(value) in (int, float) and abs(value) < math.inf
        if self.least is not None and not (is_number and value >= self.least):
            return f"must be set, to at least {self.least:g}"
        if self.most is not None and not (is_number and value <= self.most):
            return f"must be set, to at most {self.most:g}"
        return None


def _is_among(value: Any, values: list[Any]) -> bool:
    return any(it == value and isinstance(it, bool) == isinstance(value, bool) for it in values)


class TaskPolicy(Schema):
    name: Word
    """A task that is installed at the site."""
    data_dir: Folder | None = None
    """This task's data, if it is not in the policy's dataDir."""
    columns: list[Column] | None = None
    """The only columns that may be read. A table needs this list."""
    person: Column | None = None
    """The column that says whose row it is. Without it, the budget protects each row by itself."""
    options: dict[str, Bound] = {}
    """Bounds on spec.task.config, by option."""
    any_options: bool = True
    """Allow the options that are not listed."""

    @model_validator(mode="after")
    def _ignores_only_what_is_there(self) -> Self:
        """A misspelt name would keep nothing out."""
        bound, listed = self.options.get("ignore"), {plain(it) for it in (*(self.columns or ()), self.person or "")}
        lists = [bound.includes, *(bound.one_of or ())] if bound and self.columns is not None else []
        for name in (it for names in lists if isinstance(names, list) for it in names if plain(str(it)) not in listed):
            raise ValueError(f"options.ignore: {name} is not among the columns; to keep one out, do not list it there")
        return self

    def objections(self, config: dict[str, Any], is_on_the_budget: bool) -> Iterator[DeclinedError]:
        rule, outline = f"tasks[{self.name[:63]}].options", outlines().get(self.name)
        if outline and outline.offered_columns and not self.columns:
            yield DeclinedError(f"tasks[{self.name}].columns", "it lists no column that may be read")
        for name in sorted(config.keys() - self.options.keys()) if not self.any_options else ():
            yield DeclinedError(rule, f"spec.task.config.{name[:63]} is not listed")
        # Only the trainer can tell from which built-in task another derives.
        probing = {name for it in ([outline] if outline else outlines().values()) for name in it.probing_options}
        for name in sorted(config.keys() & probing - self.fixed) if is_on_the_budget else ():
            reason = f"spec.task.config.{name} could test for single cells, so the policy must list it under oneOf"
            yield DeclinedError(f"{rule}.{name}", reason)
        for name, bound in self.options.items():
            if objection := bound.objection(config.get(name)):
                yield DeclinedError(f"{rule}.{name}", f"spec.task.config.{name} {objection}")
        required = {name for name, bound in self.options.items() if bound.includes or bound.one_of}
        free = {name for name in config.keys() - self.fixed if self.any_options or name in self.options}
        for name, undone in (pair for it in outlines().values() for pair in it.loopholes) if required else ():
            if name in free and undone in required:
                reason = f"the policy must list its values under oneOf, or spec.task.config.{name} could undo {undone}"
                yield DeclinedError(f"{rule}.{name}", reason)

    @property
    def fixed(self) -> set[str]:
        """The options of which the site has chosen every value that they can have."""
        return {name for name, bound in self.options.items() if bound.one_of is not None}


class PrivacyPolicy(Schema):
    total_epsilon: float = Field(8.0, gt=0, le=1e9)
    """The budget of all trainings together, for each person, for as long as the ledger is kept."""
    delta: float = Field(1e-5, ge=1e-15, lt=1)
    """The delta that totalEpsilon is given for."""
    needs_approval: bool = False
    """A training under spec.privacy.epsilon also waits for an approval."""


class SecureAggregationPolicy(Schema):
    helper_key: HelperKey
    """The public key of the helper that this site trusts. Get it from the helper's party, not from the coordinator."""
    least_clients: int = Field(3, ge=2, le=1000)
    """The least minClients."""


class Policy(Schema):
    version: Literal[2]
    """The version of this file's format."""
    data_dir: Folder
    """The data. A relative path starts at this file's folder. The coordinator cannot choose another, or a subfolder."""
    tasks: list[TaskPolicy]
    """The tasks that may run."""
    stores: list[HttpUrl] = []
    """Where models may come from and updates may go: URLs up to the host, the bucket or a folder."""
    privacy: PrivacyPolicy = PrivacyPolicy()
    secure_aggregation: SecureAggregationPolicy | None = None
    """If set, an update leaves only under a mask."""
    least_count: int = Field(10, ge=1, le=10**9)
    """In an approved study, the fewest persons behind a category, a label, a mean, a metric or an update."""
    hours: list[Annotated[str, AfterValidator(_span)]] | None = Field(None, min_length=1)
    """When work may begin, such as Mon-Fri 18:00-07:00 or Sat-Sun. Default: always."""
    time_zone: Annotated[str, AfterValidator(_zone)] | None = None
    """That of hours, such as Europe/Berlin. Default: the machine's."""
    threads: int | None = Field(None, ge=1, le=4096)
    """The most threads of a fit, and of an evaluation beside it. Default: one for each core."""
    most_epochs: int = Field(100, ge=1, le=10_000)
    """The largest localTraining.epochs."""
    most_errors_per_day: int = Field(100, ge=1, le=10**9)
    """After so many failures of approved work the site declines more, since a failure can tell of the data."""
    idle_seconds: float = Field(600.0, gt=0, le=604_800)
    """How long the trainer keeps its memory after its last job."""

    @model_validator(mode="after")
    def _lists_each_task_once(self) -> Self:
        names = [task.name for task in self.tasks]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"tasks lists {twice[0]} twice")
        return self

    def check(self, request: Request) -> None:
        for objection in self.objections(request):
            raise objection

    def objections(self, request: Request) -> Iterator[DeclinedError]:
        """By all rules but those on stores, hours, the budget and approvals."""
        try:
            yield from self.task(request.task).objections(request.config, request.charge is not None)
        except DeclinedError as unlisted:
            yield unlisted
        if request.action.performer == "evaluator" or request.client is None:
            yield DeclinedError("tasks", "a site does not make the first model, evaluate centrally or publish")
        yield from request.action.objections(request)
        if request.local.epochs > self.most_epochs:
            yield DeclinedError("mostEpochs", f"spec.localTraining.epochs must be at most {self.most_epochs}")
        if exposure := request.action.exposure(request):
            yield DeclinedError("privacy", exposure)
        yield from self._objections_to_masking(request)

    def task(self, name: str) -> TaskPolicy:
        for task in self.tasks:
            if task.name == name:
                return task
        raise DeclinedError("tasks", f"the task {name[:63]!r} is not listed")

    def data_of(self, task: str) -> Path:
        return Path(self.task(task).data_dir or self.data_dir)

    def is_open(self, time: datetime) -> bool:
        local = time.astimezone(ZoneInfo(self.time_zone) if self.time_zone else None)
        return self.hours is None or any(Span.parse(text).holds(local) for text in self.hours)

    def rules_for(
        self, task: str, approved: Collection[str] = (), warn: Callable[[str], None] = lambda warning: None
    ) -> SiteRules:
        """`approved` are the options of the study. `warn` gets a survey's warnings, which may quote data."""

        def disclosed(disclosure: str, survey: dict[str, Any]) -> dict[str, Any]:
            for warning in survey.get("warnings", []):
                warn(warning)
            if disclosure:
                task_rules = outlines()[disclosure].disclosed
                assert task_rules
                return task_rules(survey, self.task(task).fixed.union(approved))
            return survey | ({"warnings": []} if "warnings" in survey else {})  # Only its author knows what it holds.

        return SiteRules(self.least_count, self.most_epochs, disclosed)

    def _objections_to_masking(self, request: Request) -> Iterator[DeclinedError]:
        rules, terms = self.secure_aggregation, request.masking
        if rules and not terms:
            yield DeclinedError("secureAggregation", "this site needs spec.secureAggregation")
        if rules and terms and terms.helper_key != rules.helper_key:
            needs = f"spec.secureAggregation.helper.publicKey must be {rules.helper_key}"
            yield DeclinedError("secureAggregation.helperKey", needs)
        if rules and terms and terms.min_clients < rules.least_clients:
            needs = f"spec.secureAggregation.minClients must be at least {rules.least_clients}"
            yield DeclinedError("secureAggregation.leastClients", needs)


def load_policy(path: Path) -> Policy:
    """What release 0.1 left is converted first, for good."""
    adopt_implied_policy(path)
    documents = read_documents(path)
    if len(documents) != 1:
        raise InputError(f"{path}: holds {len(documents)} YAML documents; a policy is exactly one")
    (document,) = documents
    version = document.value.get("version") if isinstance(document.value, dict) else None
    if type(version) is int and version > _VERSION:
        check_version(version, str(path), _VERSION)
    fields = _migrated(document, path) if type(version) is int and version == 1 else document.value
    return _policy_of(fields, document, path)


def _migrated(document: Document, path: Path) -> dict[str, Any]:
    fields = migration.renamed(document.value)
    data_of = _policy_of(fields, document, path).data_of
    try:
        fields = migration.with_columns(fields, data_of)
        validated(Policy, fields)
        migration.store(path, fields)
    except (InputError, OSError) as error:
        cure = "mend that, or write version 2 yourself, as docs/site-security.md says"
        raise InputError(f"{path}: cannot be converted from version 1: {error}; {cure}") from None
    return fields


def adopt_implied_policy(path: Path) -> None:
    """Where `client serve` once ran without a policy, a first one could have a larger budget than that had."""
    if not path.exists() and (fields := migration.implied_fields(SiteFolder(path.parent))):
        _migrated(Document(str(path), fields), path)


def _policy_of(fields: Any, document: Document, path: Path) -> Policy:
    policy = validated(Policy, fields, (), document)
    # Elsewhere an empty field means its default. Here that could lift a rule that was left unfinished.
    for place in _empty_fields(document.value):
        raise InputError(f"{document.where(place)}: {dotted(place)}: has no value; give it one, or remove the line")

    def whole(folder: str) -> str:
        try:
            return str(path.absolute().parent / Path(folder).expanduser())
        except RuntimeError:
            raise InputError(f"{path}: dataDir: {folder} starts at a home folder that does not exist") from None

    tasks = [it.model_copy(update={"data_dir": it.data_dir and whole(it.data_dir)}) for it in policy.tasks]
    return policy.model_copy(update={"data_dir": whole(policy.data_dir), "tasks": tasks})


def _empty_fields(value: Any, at: Location = ()) -> Iterator[Location]:
    parts = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    for key, part in parts:
        if part is None:
            yield (*at, key)
        elif key not in ("oneOf", "includes"):  # These hold the task's own values.
            yield from _empty_fields(part, (*at, key))


def write_first_policy(folder: Path, data_dir: Path, tasks: list[str], stores: Sequence[str] = ()) -> None:
    """It needs no edit. A policy that exists is left as it is."""
    site, data_dir = SiteFolder(folder), data_dir.absolute()
    for name in tasks:
        validated(TaskPolicy, {"name": name}, ("--task",))
    validated(Policy, {"version": _VERSION, "dataDir": str(data_dir), "tasks": [], "stores": list(stores)})
    adopt_implied_policy(site.policy)
    if not site.policy.exists():
        listed = "".join(_first_task(name, data_dir) for name in dict.fromkeys(tasks)) or " []"
        text = _FIRST_POLICY.format(data=_as_yaml(str(data_dir)), tasks=listed, stores=_as_yaml(list(stores)))
        site.create()
        site.policy.write_text(text, "utf-8")


def _first_task(name: str, data_dir: Path) -> str:
    text, outline = f"\n  - name: {_as_yaml(name)}", outlines().get(name)
    if not (outline and outline.offered_columns):
        return text
    columns, person = outline.offered_columns(data_dir)
    text += "\n    # No other column is read. Those that look like identifiers are left out.\n    columns:"
    text += "".join(f"\n      - {_as_yaml(it)}" for it in columns if it) or " []"
    text += "\n    # The column that says whose row it is. Without it, each row counts as a person.\n    "
    return text + (f"person: {_as_yaml(person)}" if person else "# person: patient id") + outline.options_hint


def _as_yaml(value: str | list[str]) -> str:
    return yaml.safe_dump(value, default_style='"', default_flow_style=True, allow_unicode=True, width=2**30).strip()


_FIRST_POLICY = """\
# What a coordinator may ask of this site. Restart the agent after a change.
# Results leave with noise, up to the budget below. Exact ones leave only for a study that you approve:
# `apodotiko site requests` shows those that wait.
version: 2
dataDir: {data}
tasks:{tasks}
# Where updates may go, besides the gateway itself, such as https://s3.example.org/models.
stores: {stores}
privacy:
  totalEpsilon: 8  # For each person, over all trainings together.
leastCount: 10  # In an approved study, the fewest persons behind a figure.
# secureAggregation: {{helperKey: KEY, leastClients: 3}}  # Updates leave only under a mask.
# hours: [Mon-Fri 18:00-07:00, Sat-Sun]
# threads: 4
"""
