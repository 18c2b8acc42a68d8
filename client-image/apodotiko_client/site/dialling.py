"""Joins the agent to a gateway: `apodotiko site join` and `apodotiko site run`."""

from importlib.metadata import entry_points
from pathlib import Path

from apodotiko.errors import InputError, suggestion
from apodotiko.gateway.dialler import Dialler, gateway_client
from apodotiko.gateway.enrolment import Invitation
from apodotiko.gateway.membership import Enrolment, State, joining, read_enrolment, reporting
from apodotiko.gateway.protocol import RefusedError
from apodotiko.private_files import read_stored
from apodotiko.transport.function import Invocations
from apodotiko_client.site.agent import open_agent
from apodotiko_client.site.policy import load_policy, write_first_policy
from apodotiko_client.site.stores import GatewayStore


async def join_gateway(folder: Path, file: Path, data_dir: Path | None, tasks: list[str]) -> Enrolment:
    """All that could fail here is checked first, since the invitation works only once."""
    invitation, policy = read_stored(Invitation, file), folder / "policy.yaml"
    if not policy.exists():
        if data_dir is None or not tasks:
            raise InputError(f"--data-dir and --task: are required, because {policy} does not exist yet")
        if not data_dir.is_dir():
            raise InputError(f"--data-dir: {data_dir} is not a folder")
        for name in set(tasks) - (installed := entry_points(group="apodotiko.tasks").names):
            raise InputError(f"--task: no task named {name!r} is installed; {suggestion(name, installed)}")
        write_first_policy(folder, data_dir.resolve(), tasks)
    kept = load_policy(policy)
    if set(tasks) - {it.name for it in kept.tasks} or (
        data_dir and data_dir.resolve() != Path(kept.data_dir).resolve()
    ):
        raise InputError(f"--data-dir, --task: {policy} exists and says otherwise; edit it, and leave these out")
    with open_agent(folder) as agent, joining(folder, invitation) as enrolment:
        async with gateway_client(enrolment) as client:
            try:
                await client.enrol(invitation.secret)
            except RefusedError as error:
                raise InputError(f"{invitation.url} refuses: {error}") from None
        agent.audit.record("joined", who=f"gateway {enrolment.url}", site=enrolment.site, key=enrolment.public_key)
    return enrolment


async def run_site(folder: Path) -> None:
    enrolment = read_enrolment(folder)
    store = GatewayStore(enrolment.url, enrolment.ca) if enrolment.ca else None  # A laptop always has an authority.
    with open_agent(folder, store) as agent, reporting(folder) as report:
        logged: State = "not connected"

        def on_state(state: State, message: str) -> None:
            nonlocal logged
            report(state, message)
            if state != logged:
                agent.audit.record("connection", who=f"gateway {enrolment.url}", state=state, message=message)
                logged = state

        async with gateway_client(enrolment) as client:
            await Dialler(client, Invocations(agent.function()), agent.is_open, on_state).run()
