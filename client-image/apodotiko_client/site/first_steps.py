"""What `site join` and `site init` share: a folder gets its first policy, which its administrator is shown."""

from collections.abc import Iterator, Sequence
from importlib.metadata import entry_points
from itertools import islice
from pathlib import Path

from apodotiko.errors import InputError, presentable, suggestion
from apodotiko.tasks.folders import files_in
from apodotiko.tasks.outlines import outlines
from apodotiko_client.site.folder import SiteFolder
from apodotiko_client.site.plain_words import quoted
from apodotiko_client.site.policy import Policy, load_policy, write_first_policy
from apodotiko_client.site.stores import is_within

_SAMPLED_FILES = 1000


def ensure_policy(folder: Path, data_dir: Path | None, tasks: list[str], stores: Sequence[str]) -> Policy:
    """A policy that exists is never changed."""
    path = SiteFolder(folder).policy
    if not path.exists():
        if data_dir is None:
            raise InputError(f"--data-dir: is required, because {path} does not exist yet")
        if not data_dir.is_dir():
            raise InputError(f"--data-dir: {data_dir} is not a folder")
        for name in set(tasks) - (installed := entry_points(group="apodotiko.tasks").names):
            raise InputError(f"--task: no task named {name!r} is installed; {suggestion(name, installed)}")
        write_first_policy(folder, data_dir.resolve(), tasks or [_task_for(data_dir)], list(stores))
    kept = load_policy(path)
    is_other_data = data_dir and data_dir.resolve() != Path(kept.data_dir).resolve()
    if is_other_data or set(tasks) - {it.name for it in kept.tasks}:
        raise InputError(f"--data-dir, --task: {path} exists and says otherwise; edit it, and leave these out")
    return kept


def policy_lines(folder: Path, policy: Policy, wanted_stores: Sequence[str]) -> Iterator[str]:
    path = SiteFolder(folder).policy
    yield f"{path} allows:"
    yield f"  data:    {policy.data_dir}"
    yield f"  tasks:   {', '.join(it.name for it in policy.tasks) or 'none'}"
    for task in (it for it in policy.tasks if it.columns is not None):
        yield f"  columns: {', '.join(map(quoted, task.columns or ())) or 'none'}"
        yield f"  person:  {quoted(task.person) if task.person else 'each row counts as one'}"
    yield f"  budget:  epsilon {policy.privacy.total_epsilon:g} for each person; exact results need your approval"
    yield f"  stores:  {', '.join(policy.stores) or 'none, but for a gateway that is its own'}"
    for store in wanted_stores:
        if not any(is_within(store, listed) for listed in policy.stores):
            yield presentable(f"warning: the coordinator uses the store {store}; add it to stores in {path}")


def _task_for(data_dir: Path) -> str:
    """The built-in task that reads most of the files."""
    files = list(islice(files_in(data_dir), _SAMPLED_FILES))
    counts = {name: sum(it.suffix.lower() in outline.suffixes for it in files) for name, outline in outlines().items()}
    if not any(counts.values()):
        raise InputError(f"--task: is required, because no built-in task reads the files in {data_dir}")
    return max(counts, key=lambda name: counts[name])
