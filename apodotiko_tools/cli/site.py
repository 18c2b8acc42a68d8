"""A site's commands: join a gateway, run the agent, and show how it stands."""

import asyncio
import signal
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from apodotiko_tools.cli import site_policy
from apodotiko_tools.cli.options import Format, Output, examples, show
from apodotiko_tools.cli.site_policy import DEFAULT_FOLDER, Folder

commands = typer.Typer()
site = typer.Typer(help="Take part in trainings as a site, whose policy guards its data.", no_args_is_help=True)
commands.add_typer(site, name="site")
site.add_typer(site_policy.commands)

Tasks = Annotated[
    list[str] | None,
    typer.Option("--task", metavar="NAME", help="A task to allow. Repeatable. Default: the one that reads the data."),
]


@site.command(epilog=examples("site join invitation.json --data-dir /srv/data"))
def join(
    file: Annotated[Path, typer.Argument(metavar="INVITATION", help="The file that the coordinator sent.")],
    data_dir: Annotated[
        Path | None, typer.Option(metavar="DIR", help="For a first policy: the site's data.", show_default=False)
    ] = None,
    task: Tasks = None,
    new_key: Annotated[bool, typer.Option("--new-key", help="Replace the site's key, as after a theft.")] = False,
    folder: Folder = DEFAULT_FOLDER,
) -> None:
    """Write a first policy, and enrol this site's key. If the gateway is not listening yet, `site run` enrols it."""
    from apodotiko.gateway.enrolment import Invitation
    from apodotiko.private_files import read_stored
    from apodotiko_client.site.dialling import join_gateway
    from apodotiko_client.site.first_steps import ensure_policy, policy_lines

    # All that could fail here comes first, since the invitation works only once.
    invitation = read_stored(Invitation, file)
    policy = ensure_policy(folder, data_dir, task or [], invitation.stores)
    enrolment, away = asyncio.run(join_gateway(folder, invitation, new_key))
    print(f"{'will join' if away else 'joined'} {enrolment.url} as {enrolment.site}, trusting {enrolment.pin}")
    if away:
        print(f"{away}; `site run` keeps trying, and must get through by {invitation.expires_at}")
    print(f"this site's public key is {enrolment.public_key}")
    print(*policy_lines(folder, policy, invitation.stores), sep="\n")
    print(f"next: apodotiko site run --folder {folder}")


@site.command(epilog=examples("site init --data-dir /srv/data --store https://s3.example.org/models"))
def init(
    data_dir: Annotated[Path, typer.Option(metavar="DIR", help="The site's data.", show_default=False)],
    store: Annotated[
        list[str], typer.Option(metavar="URL", help="The coordinator's store. Repeatable.", show_default=False)
    ],
    task: Tasks = None,
    folder: Folder = DEFAULT_FOLDER,
) -> None:
    """Write a first policy for a site that listens, with `client serve`, and joins no gateway."""
    from apodotiko.gateway.enrolment import checked_stores
    from apodotiko.gateway.membership import site_key
    from apodotiko.secure.seeds import public_text
    from apodotiko_client.site.first_steps import ensure_policy, policy_lines

    policy = ensure_policy(folder, data_dir, task or [], checked_stores(store))
    print(f"this site's public key is {public_text(site_key(folder))}")
    print(*policy_lines(folder, policy, store), sep="\n")
    print(f"next: apodotiko client serve --folder {folder} --tls-cert FILE --tls-key FILE")


@site.command(epilog=examples("site run", "site run --folder /var/lib/apodotiko --json-logs"))
def run(
    folder: Folder = DEFAULT_FOLDER,
    json_logs: Annotated[bool, typer.Option("--json-logs", envvar="APODOTIKO_JSON_LOGS", help="Log as JSON.")] = False,
) -> None:
    """Dial the gateway, and do what the policy allows, until stopped. It honours HTTPS_PROXY."""
    from apodotiko.logs import configure_logs
    from apodotiko_client.site.dialling import run_site

    configure_logs(json_logs)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # A container's first process would ignore it.
    with suppress(KeyboardInterrupt):
        asyncio.run(run_site(folder))


@site.command(epilog=examples("site status"))
def status(folder: Folder = DEFAULT_FOLDER, output: Output = Format.text) -> None:
    """Show whom this site has joined, and whether it is connected. Exits with 1 if it is not."""
    from apodotiko.gateway.membership import read_enrolment, read_standing

    enrolment, connection = read_enrolment(folder), read_standing(folder)
    found = {"site": enrolment.site, "gateway": enrolment.url, "trusts": enrolment.pin}
    found |= {"publicKey": enrolment.public_key} | connection.model_dump(exclude={"format_version"})
    show(output, found, "\n".join(f"{name + ':':11}{value}" for name, value in found.items() if value))
    raise typer.Exit(connection.state != "connected")
