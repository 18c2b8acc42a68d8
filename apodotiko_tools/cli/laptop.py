"""Commands that need no cluster."""

from pathlib import Path
from typing import Annotated

import typer

from apodotiko.errors import InputError
from apodotiko_tools.cli.options import (
    Csv,
    DataDir,
    File,
    Format,
    GatewayDir,
    ListenOn,
    Out,
    Output,
    TensorBoard,
    Workers,
    examples,
    resumable,
    show,
    show_findings,
)
from apodotiko_tools.cli.results import show_result

commands = typer.Typer()
client = typer.Typer(help="Run a client function.", no_args_is_help=True)
commands.add_typer(client, name="client")


@commands.command(epilog=examples("validate training.yaml"))
def validate(file: File, output: Output = Format.text) -> None:
    """Check the resources in a file, and a built-in task's options. The task need not be installed."""
    from apodotiko.errors import suggestion
    from apodotiko.resources.loader import load_resources
    from apodotiko.resources.training import FederatedTraining
    from apodotiko.tasks.outlines import outlines

    schemas = {name: it.options for name, it in outlines().items()}
    resources = load_resources(file, schemas)
    for task in (it.spec.task for it in resources if isinstance(it, FederatedTraining)):
        if task.name not in schemas and task.config:
            hint = suggestion(task.name, schemas)
            close = f"; {hint}" if hint.startswith("did") else ""
            note = f"spec.task.config was not checked, as {task.name} is not a built-in task{close}"
            typer.echo(f"warning: {note}", err=True)
    found = [{"kind": it.kind, "name": it.metadata.name} for it in resources]
    show(output, found, "\n".join("{kind} {name} is valid".format(**it) for it in found))


@commands.command(
    epilog=examples(
        "run training.yaml --out runs/first",
        "run mnist.yaml --out runs/mnist --data-dir ~/data",
        "run heart.yaml --out runs/heart --listen :8443 --gateway-dir gateway",
    )
)
def run(
    file: File,
    out: Out,
    data_dir: DataDir = None,
    workers: Workers = None,
    csv: Csv = False,
    tensorboard: TensorBoard = False,
    listen: ListenOn = None,
    gateway_dir: GatewayDir = None,
    output: Output = Format.text,
) -> None:
    """Train on this machine."""
    from apodotiko.resources.loader import load_plan
    from apodotiko_tools.local.options import RunOptions, data_folder, listen_option
    from apodotiko_tools.local.runner import run_locally

    gateway = listen_option(listen, gateway_dir)
    options = RunOptions(out, data_folder(data_dir), workers, csv=csv, tensorboard=tensorboard, listen=gateway)
    show_result(resumable(run_locally(load_plan(file), options)), out, output)


@commands.command(epilog=examples("demo"))
def demo(out: Out = Path("runs/demo"), output: Output = Format.text) -> None:
    """Train on handwritten digits, with no other file."""
    # It reads no data, so what lies in ./data must not count as its own.
    run(Path(__file__).with_name("demo.yaml"), out, Path(__file__).parent, output=output)


@commands.command(epilog=examples("init tumours", "init --from-flower quickstart-pytorch"))
def init(
    name: Annotated[Path | None, typer.Argument(metavar="NAME", help="A new folder. It also names the task.")] = None,
    from_flower: Annotated[
        Path | None, typer.Option(metavar="DIR", help="In place of NAME: a Flower app, to write a task for.")
    ] = None,
) -> None:
    """Write a small working project to start from."""
    from apodotiko_tools.authoring.from_flower import FOLDER, write_flower_task
    from apodotiko_tools.authoring.scaffold import write_project

    if name and not from_flower:
        print(*(f"wrote {path}" for path in write_project(name)), sep="\n")
        print(f"next: cd {name} && pip install --editable . && apodotiko check training.yaml")
    elif from_flower and not name:
        done = write_flower_task(from_flower)
        print(*(f"wrote {path}" for path in done.written), *(f"note: {note}" for note in done.notes), sep="\n")
        install = f"pip install --editable . --editable {FOLDER}"
        print(f"next: cd {from_flower} && {install} && apodotiko check {FOLDER}/training.yaml")
    else:
        raise InputError("NAME: give either a new folder's name or --from-flower DIR")


@commands.command(epilog=examples("check training.yaml --data-dir data"))
def check(file: File, data_dir: DataDir = None, output: Output = Format.text) -> None:
    """Try the task for a few steps, and name what would fail on a cluster."""
    from apodotiko.resources.loader import load_plan
    from apodotiko_tools.authoring.preflight import preflight
    from apodotiko_tools.local.options import data_folder

    show_findings(resumable(preflight(load_plan(file), data_folder(data_dir))), output)


@client.command(
    epilog=examples(
        "client serve --folder site --port 8443 --tls-cert tls.crt --tls-key tls.key",
        "client serve --own-data --data-dir data --host 127.0.0.1",
    )
)
def serve(
    folder: Annotated[
        Path | None,
        typer.Option(envvar="APODOTIKO_SITE_FOLDER", metavar="DIR", help="Serve as the site that has this folder."),
    ] = None,
    own_data: Annotated[
        bool,
        typer.Option("--own-data", envvar="APODOTIKO_OWN_DATA", help="The caller owns the data: withhold nothing."),
    ] = False,
    data_dir: Annotated[
        Path,
        typer.Option(envvar="APODOTIKO_DATA_DIR", help="With --own-data: the data."),
    ] = Path("/data"),
    host: Annotated[str, typer.Option(envvar="APODOTIKO_HOST", help="The address to listen on.")] = "0.0.0.0",
    port: Annotated[int, typer.Option(envvar="PORT", min=1, max=65535, help="The port to listen on.")] = 8080,
    tls_cert: Annotated[Path | None, typer.Option(help="A certificate chain in PEM. Required off loopback.")] = None,
    tls_key: Annotated[Path | None, typer.Option(help="Its private key.")] = None,
    plain_http: Annotated[
        bool,
        typer.Option(
            "--plain-http", envvar="APODOTIKO_PLAIN_HTTP", help="With --own-data: no TLS, in a network that you trust."
        ),
    ] = False,
    json_logs: Annotated[bool, typer.Option("--json-logs", envvar="APODOTIKO_JSON_LOGS", help="Log as JSON.")] = False,
) -> None:
    """Serve the client function, as a site or for your own data. Callers must show the token in APODOTIKO_TOKEN."""
    from apodotiko.logs import configure_logs
    from apodotiko.transport.stopping import exit_at_once_on_sigterm
    from apodotiko_client.agent.process import complete_account

    configure_logs(json_logs)
    complete_account()
    if folder:  # A guard that was asked for always holds.
        from apodotiko_client.site.serve import serve_site

        serve_site(folder, host, port, tls_cert, tls_key)
    elif own_data:
        if not plain_http:
            from apodotiko.transport.listening import require_tls_off_loopback

            require_tls_off_loopback(host, tls_cert, "; where the platform in front ends TLS, give --plain-http")
        exit_at_once_on_sigterm()
        from apodotiko_client.agent.pod import serve_own_data

        serve_own_data(data_dir, host, port, tls_cert, tls_key)
    else:
        raise InputError(
            "--folder or --own-data: one is required; `apodotiko site init` makes a site's folder, whose policy guards "
            "the data, and --own-data lets whoever has the token read all of it"
        )
