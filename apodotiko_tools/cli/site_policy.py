"""A site's commands for what it allows, and for what has left it."""

import json
from collections import Counter, deque
from pathlib import Path
from typing import Annotated, Any

import typer

from apodotiko.errors import ApodotikoError, InputError, counted, presentable
from apodotiko_tools.cli.options import File, Format, Output, examples, show, show_findings

commands = typer.Typer()
DEFAULT_FOLDER = Path("site")
Folder = Annotated[
    Path,
    typer.Option("--folder", envvar="APODOTIKO_SITE_FOLDER", metavar="DIR", help="The site's policy, key and logs."),
]


@commands.command(epilog=examples("site check training.yaml --folder /var/lib/apodotiko"))
def check(file: File, folder: Folder = DEFAULT_FOLDER, output: Output = Format.text) -> None:
    """Say whether this site's policy would accept a training. No data is read."""
    from apodotiko.resources.loader import load_resources
    from apodotiko.resources.training import FederatedTraining
    from apodotiko_client.site.folder import SiteFolder
    from apodotiko_client.site.ledger import Spending, ledger_entries
    from apodotiko_client.site.policy import load_policy
    from apodotiko_client.site.review import review

    files = SiteFolder(folder)
    policy = load_policy(files.policy)
    trainings = [it for it in load_resources(file) if isinstance(it, FederatedTraining)]
    if len(trainings) != 1:
        raise InputError(f"{file}: holds {len(trainings)} FederatedTrainings; this command takes exactly one")
    show_findings(list(review(trainings[0].spec, policy, Spending.of(ledger_entries(files)))), output)


@commands.command(epilog=examples("site key"))
def key(folder: Folder = DEFAULT_FOLDER) -> None:
    """Print this site's public key, as for the roster of secure aggregation's helper."""
    from apodotiko.gateway.membership import site_key
    from apodotiko.secure.seeds import public_text

    if not folder.is_dir():
        raise InputError(f"--folder: {folder} is not a folder; first run `site join` or `site init`")
    print(public_text(site_key(folder)))


@commands.command(epilog=examples("site budget"))
def budget(folder: Folder = DEFAULT_FOLDER, output: Output = Format.text) -> None:
    """Show the privacy that this site has spent, over all trainings."""
    from apodotiko.accountant import epsilon_of
    from apodotiko_client.site.folder import SiteFolder
    from apodotiko_client.site.ledger import Spending, ledger_entries
    from apodotiko_client.site.policy import policy_in_force

    files = SiteFolder(folder)
    privacy, entries = policy_in_force(files).privacy, ledger_entries(files)
    spending, updates = Spending.of(entries), Counter((it["training"], it["task"]) for it in entries)
    spent, limit = epsilon_of(spending.cost, privacy.delta), privacy.total_epsilon if privacy.least_noise else None
    lines = [
        f"epsilon {spent:.3f}{f' of {limit:.4g}' if limit else ', with no limit'}, at delta {privacy.delta:g}",
        f"{counted(len(spending.noised_ids), 'update has', 'updates have')} left with noise",
    ]
    if spending.exact_updates:
        exact = counted(spending.exact_updates, "update has", "updates have")
        lines.append(f"{exact} left without noise, which epsilon does not cover")
    lines += [
        presentable(f"training {id} ({task}): {counted(count, 'update')}") for (id, task), count in updates.items()
    ]
    figures = {
        "epsilon": spent,
        "totalEpsilon": limit,
        "delta": privacy.delta,
        "noisedUpdates": len(spending.noised_ids),
        "exactUpdates": spending.exact_updates,
        "trainings": [{"id": id, "task": task, "updates": count} for (id, task), count in updates.items()],
    }
    show(output, figures, "\n".join(lines))


@commands.command(epilog=examples("site log --last 50", "site log --verify", "site log --error 3f9a01c277de"))
def log(
    folder: Folder = DEFAULT_FOLDER,
    last: Annotated[int, typer.Option(min=1, metavar="N", help="How many entries to show.")] = 20,
    verify: Annotated[bool, typer.Option("--verify", help="Check the hashes of the log and the ledger.")] = False,
    expect: Annotated[
        str | None, typer.Option(metavar="HASH", help="Verify, and require this hash from an earlier --verify.")
    ] = None,
    error: Annotated[str | None, typer.Option(metavar="ID", help="Show the details of this error.")] = None,
    output: Output = Format.text,
) -> None:
    """Show what was asked of this site, and what left it."""
    from apodotiko_client.site.audit import ErrorLog, verified
    from apodotiko_client.site.chain import read_chain
    from apodotiko_client.site.folder import SiteFolder

    files = SiteFolder(folder)
    if not files.audit.exists():
        raise InputError(f"--folder: {folder} has no audit log; no agent has run there")
    if error:
        found = next((it for it in ErrorLog(files.errors).entries() if it["error"] == error), None)
        if found is None:
            raise ApodotikoError(f"{files.errors} has no error {error}")
        detail = "".join(it if it.isprintable() or it == "\n" else "?" for it in found["detail"])
        show(output, found, f"{found['time']} invocation {found['id']}\n{detail}")
    elif verify or expect:
        lines, newest = verified(files, expect)
        show(output, {"lines": lines, "newestHash": newest}, f"{lines} lines are intact; the newest hash is {newest}")
    else:
        entries = deque(filter(_is_news, read_chain(files.audit)), last)
        show(output, list(entries), "\n".join(map(_line, entries)))


def _is_news(entry: dict[str, Any]) -> bool:
    """Polls are in the file, but say nothing that the lines of their invocation do not."""
    return entry["event"] != "put" or entry["status"] not in (200, 202)


def _line(entry: dict[str, Any]) -> str:
    reply = entry.get("reply")
    match entry["event"]:
        case "asked":
            what = f"{entry['action']} of {entry['task']}, by {entry['who']}"
        case "sent":
            what = f"{entry['bytes']} bytes to {entry['to']}"
        case "replied" if isinstance(reply, dict):
            what = f"{reply['refusal']}: {reply['message']}" if "refusal" in reply else json.dumps(reply)
        case "put" | "cancel":
            what = f"answered {entry['status']} to {entry['who']}"
        case "connection":
            what = f"{entry['state']}: {entry['message']}"
        case _:
            what = entry["who"]
    return presentable(f"{entry['time']} {entry['event']} {entry.get('id', '')} {what}")
