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
site = typer.Typer(help="Take part in trainings from a site that only dials out.", no_args_is_help=True)
commands.add_typer(site, name="site")
site.add_typer(site_policy.commands)


@site.command(epilog=examples("site join invitation.json --data-dir /srv/data --task table"))
def join(
    file: Annotated[Path, typer.Argument(metavar="INVITATION", help="The file that the coordinator sent.")],
    data_dir: Annotated[
        Path | None, typer.Option(metavar="DIR", help="For a first policy: the site's data.", show_default=False)
    ] = None,
    task: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="For a first policy: a task to allow. Repeatable.")
    ] = None,
    folder: Folder = DEFAULT_FOLDER,
) -> None:
    """Make this site's key, and enrol it with an invitation. The gateway must be listening."""
    from apodotiko_client.site.dialling import join_gateway

    enrolment = asyncio.run(join_gateway(folder, file, data_dir, task or []))
    print(f"joined {enrolment.url} as {enrolment.site}, trusting {enrolment.pin}")
    print(f"this site's public key is {enrolment.public_key}")
    print(f"next: read {folder / 'policy.yaml'}, then: apodotiko site run --folder {folder}")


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
