"""The commands of secure aggregation's helper."""

from pathlib import Path
from typing import Annotated

import typer

from apodotiko_tools.cli.options import examples

commands = typer.Typer()
helper = typer.Typer(help="Be the second party of secure aggregation.", no_args_is_help=True)
commands.add_typer(helper, name="helper")
Folder = Annotated[
    Path,
    typer.Option("--folder", envvar="APODOTIKO_HELPER_FOLDER", metavar="DIR", help="Its key and its spent seeds."),
]


@helper.command(epilog=examples("helper serve --roster roster.txt --tls-cert tls.crt --tls-key tls.key"))
def serve(
    roster: Annotated[Path, typer.Option(metavar="FILE", help="A client's key and its name on each line.")],
    folder: Folder = Path("helper"),
    host: Annotated[str, typer.Option(envvar="APODOTIKO_HOST", help="The address to listen on.")] = "0.0.0.0",
    port: Annotated[int, typer.Option(envvar="PORT", min=1, max=65535, help="The port to listen on.")] = 8080,
    tls_cert: Annotated[Path | None, typer.Option(help="A certificate chain in PEM. Required off loopback.")] = None,
    tls_key: Annotated[Path | None, typer.Option(help="Its private key.")] = None,
    json_logs: Annotated[bool, typer.Option("--json-logs", envvar="APODOTIKO_JSON_LOGS", help="Log as JSON.")] = False,
) -> None:
    """Take the masks off the sums of large enough groups, until stopped."""
    from apodotiko.logs import configure_logs
    from apodotiko.secure.helper.server import open_helper, serve
    from apodotiko.transport.listening import require_tls_off_loopback

    require_tls_off_loopback(host, tls_cert)
    configure_logs(json_logs)
    serve(open_helper(folder, roster), host, port, tls_cert, tls_key)


@helper.command(epilog=examples("helper key --folder /var/lib/apodotiko-helper"))
def key(folder: Folder = Path("helper")) -> None:
    """Print the helper's public key, for trainings and for sites' policies. A new folder gets a new key."""
    from apodotiko.secure.helper.vault import Vault
    from apodotiko.secure.seeds import public_text

    print(public_text(Vault(folder).key))


@helper.command(epilog=examples("helper roster mnist-cpu-0 mnist-cpu-1 mnist-cpu-2"))
def roster(names: Annotated[list[str], typer.Argument(metavar="NAME...", help="Names of FLClients.")]) -> None:
    """Print the roster's lines for clients whose pods have the same APODOTIKO_SIGNING_SECRET as this command."""
    from apodotiko.secure.seeds import public_text
    from apodotiko.secure.signing import derived_key, given_secret

    secret = given_secret(required=True)
    print(*(f"{public_text(derived_key(secret, name))} {name}" for name in names), sep="\n")
