"""A site's commands for what it allows and approves, and for what has left it."""

import heapq
import json
from collections import deque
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
Study = Annotated[str, typer.Argument(metavar="ID", help="As `site requests` shows it.", show_default=False)]


@commands.command(epilog=examples("site check training.yaml --folder /var/lib/apodotiko"))
def check(file: File, folder: Folder = DEFAULT_FOLDER, output: Output = Format.text) -> None:
    """Say whether this site's policy would accept a training, and whether its tables open. Nothing leaves."""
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


@commands.command(epilog=examples("site requests", "site requests --all"))
def requests(
    folder: Folder = DEFAULT_FOLDER,
    shows_all: Annotated[bool, typer.Option("--all", help="Also show the studies that are approved.")] = False,
    output: Output = Format.text,
) -> None:
    """Show the studies that want exact results, and wait for your approval."""
    from apodotiko_client.site.approvals import Approvals
    from apodotiko_client.site.folder import SiteFolder
    from apodotiko_client.site.plain_words import study_text
    from apodotiko_client.site.policy import load_policy

    files = SiteFolder(folder)
    policy, approvals = load_policy(files.policy), Approvals(files)
    approved, waiting = approvals.approved(), approvals.waiting()
    shown = [*(approved.values() if shows_all else ()), *waiting]
    revoked = {it["study"]: it["time"] for it in approvals.decisions() if it["event"] == "revoked"}
    texts = [study_text(it, approved.values(), policy, revoked.get(it.id, "")) for it in shown]
    texts += [f"To let a study's results leave: apodotiko site approve ID --folder {folder}"] * bool(waiting)
    texts += ["No study waits."] * (not waiting)
    listed = [
        {"id": it.id, "state": "approved" if it.id in approved else "waiting", "askedBy": it.caller, "time": it.time}
        | {"training": it.proposal.study.name, "proposal": it.proposal.model_dump(mode="json")}
        for it in shown
    ]
    show(output, listed, "\n\n".join(texts))


@commands.command(epilog=examples("site approve 5b1e07c3a9d24f6880c1e2d7"))
def approve(study: Study, folder: Folder = DEFAULT_FOLDER) -> None:
    """Let one study's exact results leave, as `site requests` shows it. Any change of the study asks again."""
    from apodotiko_client.site.approvals import Approvals
    from apodotiko_client.site.folder import SiteFolder
    from apodotiko_client.site.plain_words import quoted

    asked = Approvals(SiteFolder(folder)).approve(study)
    print(f"approved the study {asked.id}, of the training {quoted(asked.proposal.study.name)}")


@commands.command(epilog=examples("site revoke 5b1e07c3a9d24f6880c1e2d7"))
def revoke(study: Study, folder: Folder = DEFAULT_FOLDER) -> None:
    """Take back every approval of this study's training. Work that is under way sends nothing more."""
    from apodotiko_client.site.approvals import Approvals
    from apodotiko_client.site.folder import SiteFolder
    from apodotiko_client.site.plain_words import quoted

    for asked in Approvals(SiteFolder(folder)).revoke(study):
        print(f"revoked the study {asked.id}, of the training {quoted(asked.proposal.study.name)}")


@commands.command(epilog=examples("site budget"))
def budget(folder: Folder = DEFAULT_FOLDER, output: Output = Format.text) -> None:
    """Show what all trainings together may have learned about one person, and what is left."""
    from apodotiko.accountant import epsilon_spent
    from apodotiko_client.site.accounting import Budget
    from apodotiko_client.site.folder import SiteFolder
    from apodotiko_client.site.ledger import Spending, ledger_entries
    from apodotiko_client.site.plain_words import quoted
    from apodotiko_client.site.policy import load_policy

    files = SiteFolder(folder)
    privacy, spending = load_policy(files.policy).privacy, Spending.of(ledger_entries(files))
    limit, delta = privacy.total_epsilon, privacy.delta
    spent = epsilon_spent(spending.releases, delta)
    largest = Budget(limit, delta).largest_training(spending.releases, limit, delta)
    lines = [f"epsilon {spent:.3f} of {limit:g} for each person, at delta {delta:g}"]
    lines += [f"a new training may have an epsilon of up to {largest:g}" if largest else "no new training fits"]
    trainings = []
    for id, (name, task) in spending.names.items():
        releases, is_exact = spending.by_training[id], id in spending.exact_trainings
        count, epsilon = releases.total(), epsilon_spent(releases, delta)
        told = [f"{counted(count, 'result')} with noise, epsilon {epsilon:.3f} by itself"] * bool(count)
        told += ["exact results, which epsilon does not cover"] * is_exact
        lines.append(f"training {quoted(name)}, run {quoted(id)}, of {quoted(task)}: {', and '.join(told)}")
        trainings.append(
            {"id": id, "name": name, "task": task, "releases": count, "epsilon": epsilon, "exact": is_exact}
        )
    lines += ["epsilons do not simply add up: two trainings together tell less than their sum"] * bool(spent)
    figures = {"epsilon": spent, "totalEpsilon": limit, "delta": delta, "largestNewEpsilon": largest}
    show(output, figures | {"releases": spending.releases.total(), "trainings": trainings}, "\n".join(lines))


@commands.command(
    epilog=examples(
        "site log --last 50", "site log --show 7c0e-12", "site log --verify", "site log --error 3f9a01c277de"
    )
)
def log(
    folder: Folder = DEFAULT_FOLDER,
    last: Annotated[int, typer.Option(min=1, metavar="N", help="How many entries to show.")] = 20,
    verify: Annotated[bool, typer.Option("--verify", help="Check the hashes of the log and the ledger.")] = False,
    expect: Annotated[
        str | None, typer.Option(metavar="HASH", help="Verify, and require this hash from an earlier --verify.")
    ] = None,
    invocation: Annotated[
        str | None,
        typer.Option("--show", metavar="ID", help="Show this invocation's request, and all that left for it."),
    ] = None,
    error: Annotated[str | None, typer.Option(metavar="ID", help="Show the details of this error.")] = None,
    output: Output = Format.text,
) -> None:
    """Show what was asked of this site, and what left it."""
    from apodotiko_client.site.approvals import Approvals
    from apodotiko_client.site.audit import ErrorLog, verified
    from apodotiko_client.site.chain import read_chain
    from apodotiko_client.site.folder import SiteFolder

    files = SiteFolder(folder)
    if not files.audit.exists():
        raise InputError(f"--folder: {folder} has no audit log; no agent has run there")
    if error:
        found = next((it for it in ErrorLog(files.errors).entries() if it.get("error") == error), None)
        if found is None:
            raise ApodotikoError(f"{files.errors} has no error {error}")
        detail = "".join(it if it.isprintable() or it == "\n" else "?" for it in found["detail"])
        show(output, found, f"{found['time']} invocation {found['id']}\n{detail}")
    elif invocation:
        if not (told := [it for it in read_chain(files.audit) if it.get("id") == invocation and _is_news(it)]):
            raise ApodotikoError(f"{files.audit} has no invocation {invocation}")
        show(output, told, "\n".join(map(_whole, told)))
    elif verify or expect:
        lines, newest = verified(files, expect)
        show(output, {"lines": lines, "newestHash": newest}, f"{lines} lines are intact; the newest hash is {newest}")
    else:
        both = filter(_is_news, read_chain(files.audit)), Approvals(files).decisions()
        entries = deque(heapq.merge(*both, key=lambda it: it["time"]), last)
        show(output, list(entries), "\n".join(map(_line, entries)))


def _is_news(entry: dict[str, Any]) -> bool:
    """Polls are in the file, but say nothing that the lines of their invocation do not."""
    return entry["event"] != "put" or entry["status"] not in (200, 202)


def _whole(entry: dict[str, Any]) -> str:
    asked = {name: it for name, it in entry.items() if name not in ("version", "line", "time", "previous", "hash")}
    content = asked if entry["event"] == "asked" else entry.get("reply") or entry.get("content")
    return _line(entry) + (f"\n{json.dumps(content, indent=2)}" if content else "")


def _line(entry: dict[str, Any]) -> str:
    reply = entry.get("reply")
    match entry["event"]:
        case "asked":
            what = (
                f"{entry['action']} of {entry['task']}, by {entry['who']}, for {entry.get('training') or 'a training'}"
            )
            what += f", as the study {entry['study']}" if entry.get("study") else ""
        case "approved" | "revoked":
            what = f"the study {entry['study']} of {entry['training']}, by {entry['who']}"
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
