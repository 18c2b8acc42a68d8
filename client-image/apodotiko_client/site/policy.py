"""The policy: the site's own file of what a coordinator may ask. What it does not allow is declined.

Every check here reads the request and the policy, and never the data, so its message may leave the site.
"""

import json
import math
from collections.abc import Callable, Iterator
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, Field, model_validator

from apodotiko.accountant import cost_of, epsilon_of
from apodotiko.actions.action import Request
from apodotiko.actions.site_rules import DeclinedError, ReleasePolicy, SiteRules
from apodotiko.errors import InputError
from apodotiko.resources.documents import Location, read_documents
from apodotiko.resources.problems import dotted, validated
from apodotiko.resources.schema import HttpUrl, Schema, Word
from apodotiko.resources.secure import HelperKey
from apodotiko.tasks.outlines import outlines
from apodotiko.transport.versions import check_version
from apodotiko_client.site.accounting import accounted
from apodotiko_client.site.chain import read_chain
from apodotiko_client.site.folder import SiteFolder
from apodotiko_client.site.hours import Span

_IMPLIED_UPDATES = 100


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


def _probing_options() -> set[str]:
    return {name for it in outlines().values() for name in it.probing_options}


class TaskPolicy(Schema):
    name: Word
    """A task that is installed at the site."""
    data_dir: Folder | None = None
    """This task's data, if it is not in the policy's dataDir."""
    options: dict[str, Bound] = {}
    """Bounds on spec.task.config, by option. An option that is not listed is declined."""
    any_options: bool = False
    """Allow the options that are not listed, except a table's dictionary."""

    def objections(self, config: dict[str, Any]) -> Iterator[DeclinedError]:
        rule = f"tasks[{self.name[:63]}].options"
        probing = _probing_options() if self.name in outlines() else set()
        for name in sorted(config.keys() - self.options.keys()):
            if not self.any_options or name in probing:
                yield DeclinedError(rule, f"spec.task.config.{name[:63]} is not listed")
        for name, bound in self.options.items():
            if objection := bound.objection(config.get(name)):
                yield DeclinedError(f"{rule}.{name}", f"spec.task.config.{name} {objection}")
        required = {name for name, bound in self.options.items() if bound.includes or bound.one_of}
        free = {name for name in config.keys() - self.fixed if self.any_options or name in self.options}
        # Every task's rules apply, since only the trainer can tell which task this one derives from.
        for name, undone in (pair for it in outlines().values() for pair in it.loopholes) if required else ():
            if name in free and undone in required:
                reason = f"the policy must list its values under oneOf, or spec.task.config.{name} could undo {undone}"
                yield DeclinedError(f"{rule}.{name}", reason)

    @property
    def fixed(self) -> set[str]:
        """The options of which the site has chosen every value that they can have."""
        return {name for name, bound in self.options.items() if bound.one_of is not None}


class PrivacyPolicy(Schema):
    least_noise: float = Field(1.0, ge=0, le=1e6)
    """The least noiseMultiplier, with noise: client. 0 lets exact updates leave, and so sets no budget."""
    total_epsilon: float = Field(8.0, gt=0, le=1e9)
    """The budget of all trainings together, for as long as the ledger is kept."""
    delta: float = Field(1e-5, ge=1e-15, lt=1)
    """The delta that totalEpsilon is given for."""
    most_clip_norm: float = Field(100.0, gt=0, le=1e12)
    """The largest clipNorm."""


class SecureAggregationPolicy(Schema):
    helper_key: HelperKey
    """The public key of the helper that this site trusts. Get it from the helper's party, not from the coordinator."""
    least_clients: int = Field(3, ge=2, le=1000)
    """The least minClients."""


class Policy(Schema):
    version: Literal[1]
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
    release: ReleasePolicy = ReleasePolicy()
    hours: list[Annotated[str, AfterValidator(_span)]] | None = Field(None, min_length=1)
    """When work may begin, such as Mon-Fri 18:00-07:00 or Sat-Sun. Default: always."""
    time_zone: Annotated[str, AfterValidator(_zone)] | None = None
    """That of hours, such as Europe/Berlin. Default: the machine's."""
    threads: int | None = Field(None, ge=1, le=4096)
    """The most threads of a fit, and of an evaluation beside it. Default: one for each core."""
    most_epochs: int = Field(100, ge=1, le=10_000)
    """The largest localTraining.epochs."""
    most_errors_per_day: int = Field(100, ge=1, le=10**9)
    """After so many failures the site declines, since whether a task fails can tell of the data."""
    idle_seconds: float = Field(600.0, gt=0, le=604_800)
    """How long the trainer keeps its memory after its last job."""

    is_implied: ClassVar[bool] = False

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
        """By all rules but those on stores, hours and the budget."""
        try:
            yield from self.task(request.task).objections(request.config)
        except DeclinedError as unlisted:
            yield unlisted
        is_evaluators = request.action.performer == "evaluator" or request.client is None
        # These give whole tensors, with no noise and no charge, or read the data as a central test set.
        if is_evaluators and (self.privacy.least_noise or not self.is_implied):
            yield DeclinedError("tasks", "a site does not make the first model, evaluate centrally or publish")
        yield from request.action.objections(request, self.rules_for(request.task))
        if request.local.epochs > self.most_epochs:
            yield DeclinedError("mostEpochs", f"spec.localTraining.epochs must be at most {self.most_epochs}")
        yield from self._objections_to_privacy(request)
        yield from self._objections_to_masking(request)

    def task(self, name: str) -> TaskPolicy:
        if self.is_implied:
            # With no noise, exact results leave anyway.
            free = dict.fromkeys(() if self.privacy.least_noise else _probing_options(), Bound(any=True))
            return TaskPolicy.model_construct(name=name, any_options=True, options=free)
        for task in self.tasks:
            if task.name == name:
                return task
        raise DeclinedError("tasks", f"the task {name[:63]!r} is not listed")

    def data_of(self, task: str) -> Path:
        return Path(self.task(task).data_dir or self.data_dir)

    def is_open(self, time: datetime) -> bool:
        local = time.astimezone(ZoneInfo(self.time_zone) if self.time_zone else None)
        return self.hours is None or any(Span.parse(text).holds(local) for text in self.hours)

    def rules_for(self, task: str, warn: Callable[[str], None] = lambda warning: None) -> SiteRules:
        """`warn` gets a survey's warnings, which may quote data and never leave."""

        def disclosed(disclosure: str, survey: dict[str, Any]) -> dict[str, Any]:
            for warning in survey.get("warnings", []):
                warn(warning)
            if disclosure:
                task_rules = outlines()[disclosure].disclosed
                assert task_rules
                return task_rules(survey, self.release, self.task(task).fixed)
            return survey | ({"warnings": []} if "warnings" in survey else {})  # Only its author knows what it holds.

        return SiteRules(self.release, bool(self.privacy.least_noise), self.is_implied, self.most_epochs, disclosed)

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

    def _objections_to_privacy(self, request: Request) -> Iterator[DeclinedError]:
        least, most_clip_norm = self.privacy.least_noise, self.privacy.most_clip_norm
        noise = request.client_noise
        if exposure := request.action.exposure(request):
            yield DeclinedError("privacy", exposure)
        if least and (noise is None or noise.noise_multiplier < least):
            needs = f"this client needs noise: client and a noiseMultiplier of at least {least:g}"
            yield DeclinedError("privacy.leastNoise", f"spec.privacy: {needs}")
        if noise and noise.clip_norm > most_clip_norm:
            yield DeclinedError("privacy.mostClipNorm", f"spec.privacy.clipNorm must be at most {most_clip_norm:g}")


class _ImpliedPolicy(Policy):
    """Any task with any options, any store, and the data folder of the client's name."""

    is_implied = True


def implied_policy(data_dir: Path, least_noise: float) -> Policy:
    """For `client serve` without a policy file."""
    fields: dict[str, Any] = {"version": 1, "dataDir": str(data_dir.absolute()), "tasks": [], "mostEpochs": 10_000}
    privacy = {"leastNoise": least_noise, "mostClipNorm": 1e12}
    if least_noise:
        budget = accounted(epsilon_of, _IMPLIED_UPDATES * cost_of(max(least_noise, 0.01)), PrivacyPolicy().delta)
        fields |= {"privacy": privacy | {"totalEpsilon": budget or 1e-9}, "release": {"surveys": True}}
    else:
        everything = dict.fromkeys(("counts", "durations", "metrics", "tallies", "surveys", "histograms"), True)
        fields |= {"privacy": privacy, "release": everything | {"leastCount": 3}, "mostErrorsPerDay": 10**9}
    return validated(_ImpliedPolicy, fields)


def load_policy(path: Path) -> Policy:
    documents = read_documents(path)
    if len(documents) != 1:
        raise InputError(f"{path}: holds {len(documents)} YAML documents; a policy is exactly one")
    (document,) = documents
    if isinstance(document.value, dict) and type(version := document.value.get("version")) is int and version > 1:
        check_version(version, str(path))
    policy = validated(Policy, document.value, (), document)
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


def policy_in_force(folder: SiteFolder) -> Policy:
    """The folder's file, or else the policy that `client serve` last took from its command line."""
    entries = read_chain(folder.audit) if folder.audit.exists() and not folder.policy.exists() else ()
    starts = [entry for entry in entries if entry["event"] == "started"]
    return validated(Policy, starts[-1]["policy"]) if starts else load_policy(folder.policy)


def write_first_policy(folder: Path, data_dir: Path, tasks: list[str], stores: list[str]) -> None:
    """Leaves a policy that exists as it is."""
    site = SiteFolder(folder)
    for name in tasks:
        validated(TaskPolicy, {"name": name}, ("--task",))
    site.create()
    if not site.policy.exists():
        hints = {name: it.options_hint for name, it in outlines().items()}
        listed = "".join(f"\n  - name: {json.dumps(it)}{hints.get(it, '')}" for it in dict.fromkeys(tasks))
        data = json.dumps(str(data_dir.absolute()), ensure_ascii=False)
        site.policy.write_text(
            _FIRST_POLICY.format(data=data, tasks=listed or " []", stores=json.dumps(stores)), "utf-8"
        )


_FIRST_POLICY = """\
# What a coordinator may ask of this site. All else is declined. Restart the agent after a change.
# `apodotiko site check training.yaml` says whether a training would be accepted.
version: 1
dataDir: {data}
# An option in spec.task.config is declined unless it is listed under the task's `options`.
tasks:{tasks}
# Where updates may go, besides the gateway itself, such as https://s3.example.org/models.
stores: {stores}
privacy:
  leastNoise: 1  # 0 lets exact updates leave.
  totalEpsilon: 8  # For all trainings together.
# Exact figures, which the noise does not cover.
release:
  counts: false
  durations: false
  metrics: false
  tallies: false  # Confusion matrices and histograms of scores, whose counts can be as low as 1.
  surveys: false  # The tasks table and images need a survey from at least one client.
  histograms: false  # With surveys, for `apodotiko describe`. No bin has fewer rows than leastCount.
  leastCount: 10
# secureAggregation: {{helperKey: KEY, leastClients: 3}}  # Updates leave only under a mask.
# hours: [Mon-Fri 18:00-07:00, Sat-Sun]
# threads: 4
"""
