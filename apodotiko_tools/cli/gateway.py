"""A coordinator's commands for its sites, on a cluster or in a laptop's gateway folder."""

import asyncio
import sys
from pathlib import Path
from typing import Annotated, TypeGuard

import typer

from apodotiko.errors import InputError
from apodotiko_tools.cli.cluster import KubeContext, Namespace
from apodotiko_tools.cli.options import GatewayDir, examples

commands = typer.Typer()
gateway = typer.Typer(help="Invite and revoke sites.", no_args_is_help=True)
commands.add_typer(gateway, name="gateway")

Name = Annotated[str, typer.Argument(metavar="NAME", help="An FLClient with spec.site.")]
_MOST_HOURS = 90 * 24


@gateway.command(
    epilog=examples(
        "gateway invite cleveland -n research --out cleveland.json",
        "gateway invite cleveland --gateway-dir gateway --url https://laptop.example.org:8443",
    )
)
def invite(
    name: Name,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save it here, for you alone to read. Default: print it.")
    ] = None,
    hours: Annotated[float, typer.Option(help="How long the invitation lasts.")] = 72,
    gateway_dir: GatewayDir = None,
    url: Annotated[
        str | None, typer.Option("--url", metavar="URL", help="For a new --gateway-dir: where the sites dial.")
    ] = None,
    store: Annotated[
        list[str] | None,
        typer.Option(metavar="URL", help="A training's own store, as https://HOST/BUCKET. Repeatable."),
    ] = None,
    namespace: Namespace = None,
    context: KubeContext = None,
) -> None:
    """Make an invitation that works once. It replaces any open one for this site."""
    from apodotiko.gateway.enrolment import checked_stores
    from apodotiko.private_files import write_stored

    if out and (out.is_symlink() or (out.exists() and not out.is_file())):
        raise InputError(f"--out: {out} exists, and is not a plain file")
    if not 0 < hours <= _MOST_HOURS:
        raise InputError(f"--hours: must be above 0, and at most {_MOST_HOURS}")
    stores = checked_stores(store or [])
    if _is_laptop(gateway_dir, namespace, context):
        from apodotiko_tools.local.gateway_folder import GatewayFolder

        folder = GatewayFolder.made_for(gateway_dir, url) if url else GatewayFolder(gateway_dir)
        invitation = folder.invite(name, 3600 * hours, stores)
    elif url:
        raise InputError("--url: goes with --gateway-dir; on a cluster, the chart's gateway.url says where sites dial")
    else:
        from apodotiko_operator.runtimes import site_invitations

        invitation = asyncio.run(site_invitations.invite(context, namespace, name, 3600 * hours, stores))
    if out:
        write_stored(out, invitation)
    else:
        print(invitation.as_text())
    terms = f"it works once, until {invitation.expires_at}, and pins {invitation.pin}"
    print(f"send {out or 'this'} to {name} in private; {terms}", file=sys.stderr)


@gateway.command(
    epilog=examples("gateway revoke cleveland -n research", "gateway revoke cleveland --gateway-dir gateway")
)
def revoke(
    name: Name, gateway_dir: GatewayDir = None, namespace: Namespace = None, context: KubeContext = None
) -> None:
    """Remove a site's key and any open invitation. It takes effect within about a second."""
    if _is_laptop(gateway_dir, namespace, context):
        from apodotiko_tools.local.gateway_folder import GatewayFolder

        GatewayFolder(gateway_dir).revoke(name)
    else:
        from apodotiko_operator.runtimes import site_invitations

        asyncio.run(site_invitations.revoke(context, namespace, name))
    print(f"{name} is revoked")


def _is_laptop(gateway_dir: Path | None, namespace: str | None, context: str | None) -> TypeGuard[Path]:
    if gateway_dir and (namespace or context):
        raise InputError("--gateway-dir: is for a laptop, and --namespace and --context are for a cluster")
    return gateway_dir is not None
