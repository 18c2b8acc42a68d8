"""Makes a policy of version 2 from what release 0.1 ran under. It never allows more than that did.

What version 1 let leave exactly now needs an approval, and the rest of `release` and `privacy` has no successor.
A training under a budget for each person, which that release did not know, needs one too.
"""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import yaml

from apodotiko.errors import InputError, suggestion
from apodotiko.json_type import Json
from apodotiko.tasks.folders import plain
from apodotiko.tasks.outlines import outlines
from apodotiko.transport.transfer import create_file
from apodotiko_client.site.chain import read_chain
from apodotiko_client.site.folder import SiteFolder

_log = logging.getLogger(__name__)
_GONE = {
    "privacy": ("leastNoise", "mostClipNorm"),
    "release": ("counts", "durations", "metrics", "tallies", "surveys", "histograms", "statedSamples", "leastCount"),
}


def renamed(old: Json) -> Json:
    """Whatever is wrong with the old fields is left in, for the new ones' validation to name."""
    fields = old | {"version": 2}
    if isinstance(release := old.get("release"), dict) and "leastCount" in release:
        fields["leastCount"] = release["leastCount"]
    for part, gone in _GONE.items():
        if isinstance(old.get(part), dict):
            fields[part] = {name: it for name, it in old[part].items() if name not in gone}
            if not fields[part]:
                del fields[part]
    if isinstance(privacy := fields.get("privacy", {}), dict):
        # The old budget hid the whole site, and paid for no survey and no metric.
        fields["privacy"] = privacy | {"needsApproval": True}
    if isinstance(tasks := old.get("tasks"), list):
        fields["tasks"] = [it | {"anyOptions": False} | it if isinstance(it, dict) else it for it in tasks]
    return fields


def with_columns(fields: Json, data_of: Callable[[str], Path]) -> Json:
    """`fields` are valid."""
    return fields | {"tasks": [_with_columns(it, data_of(it["name"])) for it in fields["tasks"]]}


def _with_columns(task: Json, data: Path) -> Json:
    outline, options = outlines().get(task["name"]), task.get("options", {})
    if not (outline and outline.offered_columns and outline.every_column):
        return task
    bound, headers = options.get("ignore", {}), options.get("columns", {}).get("oneOf", [])
    ignored = {plain(str(name)) for names in (bound.get("includes"), *bound.get("oneOf", ())) for name in _list(names)}
    # The files then have no header. Every column is listed, and `ignore` goes on keeping some out.
    has_no_header = len(headers) == 1 and isinstance(headers[0], list)
    found = [plain(str(it)) for it in headers[0]] if has_no_header else outline.every_column(data)
    for name in sorted(ignored.difference(found)):
        raise InputError(f"it requires {name} in ignore, and the data has no such column; {suggestion(name, found)}")
    if has_no_header:
        return task | {"columns": found}
    columns, person = outline.offered_columns(data)
    task = task | {"columns": [it for it in columns if it not in ignored]} | ({"person": person} if person else {})
    return task | ({"options": options | {"ignore": {"any": True}}} if ignored else {})


def _list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else []


def implied_fields(folder: SiteFolder) -> Json | None:
    """A policy of version 1 for a folder in which `client serve` ran without one: the tasks and stores that it used."""
    started, asked, tasks, stores, client = None, dict[str, Json](), dict[str, None](), dict[str, None](), ""
    for entry in read_chain(folder.audit) if folder.audit.exists() else ():
        if entry["event"] == "started":
            started = entry["policy"]
        elif entry["event"] == "asked":
            asked[entry["id"]] = entry
        elif entry["event"] == "sent" and (request := asked.get(entry["id"])):
            url = urlsplit(entry["to"])
            stores[f"{url.scheme}://{url.netloc}/{url.path.split('/')[1] * (url.path.count('/') > 1)}"] = None
            tasks[request["task"]] = None
            client = request["client"]["name"] if isinstance(request["client"], dict) else client
    if not started or started["version"] != 1 or started["tasks"]:
        return None
    data = Path(started["dataDir"])
    return {
        "version": 1,
        "dataDir": str(data / client if (data / client).is_dir() else data),
        "tasks": [{"name": name, "anyOptions": True} for name in tasks],
        "stores": list(stores),
        "privacy": started["privacy"],
    }


def store(path: Path, fields: Json) -> None:
    """The old file stays beside the new."""
    origin = "what `client serve` ran under without a policy"
    if path.exists():
        old, content = path.with_suffix(".v1.yaml"), path.read_bytes()
        create_file(old, lambda file: file.write(content), replace=True)
        origin = old.name
    text = f"# Made from {origin}. A study now waits for your approval, unless it only sends noisy updates.\n"
    text += yaml.safe_dump(fields, sort_keys=False, allow_unicode=True, default_flow_style=None)
    create_file(path, lambda file: file.write(text.encode()), replace=True)
    _log.warning("%s was made from %s; read it", path, origin)
