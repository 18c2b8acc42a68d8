"""What idle sites cost the gateway, and what dialling out adds to an invocation. All on loopback."""

import asyncio
import sys
import time
from contextlib import asynccontextmanager
from pathlib import Path
from statistics import median

import aiohttp
import psutil
import yaml
from aiohttp import web

from apodotiko.driver.calls import Caller, Endpoint
from apodotiko.gateway.certificates import new_certificate, pinned_context
from apodotiko.gateway.enrolment import Invitation
from apodotiko.gateway.membership import read_enrolment, read_standing
from apodotiko.gateway.protocol import POLL_SECONDS
from apodotiko.private_files import read_stored, write_stored
from apodotiko.transport.listening import server_context
from apodotiko.transport.server import FunctionServer
from tests.support.command import apodotiko, saved
from tests.support.gateways import Federation, MadeUpSite, eventually, join, request, running
from tests.support.processes import BIN, ROOT, free_ports
from tests.support.resources import flclient, training

SITES, PAIRS, TOKEN = 200, 300, "a-token-of-enough-characters"
MIB = 2**20


@asynccontextmanager
async def child(*command):
    process = await asyncio.create_subprocess_exec(*map(str, command), cwd=ROOT, stderr=asyncio.subprocess.DEVNULL)
    try:
        yield psutil.Process(process.pid)
    finally:
        process.kill()
        await process.wait()


def far_side(role, *arguments):
    """In a process of its own, so that it shares neither memory nor an event loop with the gateway."""
    return child(sys.executable, "-m", "benchmarks.wall_clock.sites", role, *arguments)


async def many_sites(invitations):
    sites = []
    for path in sorted(Path(invitations).glob("*.json")):
        sites.append(MadeUpSite(await join(path.with_suffix(""), read_stored(Invitation, path))))
    await asyncio.gather(*(site.dial() for site in sites))


async def one_site_both_ways(folder, port):
    """The same instant function behind `client serve`'s server, with TLS, and behind a dialler."""
    site, certificate, tls = MadeUpSite(read_enrolment(Path(folder))), new_certificate("//127.0.0.1"), server_context()
    certificate.load_into(tls)
    runner = web.AppRunner(FunctionServer(site.function(), TOKEN).application(), access_log=None)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", int(port), ssl_context=tls).start()
    (Path(folder) / "ca.crt").write_text(certificate.ca)
    await site.dial()


async def idle_cost(root):
    names, own = [f"site-{number}" for number in range(SITES)], psutil.Process()
    async with running(Federation(root)) as it:
        for name in names:
            write_stored(root / "invitations" / f"{name}.json", it.folder.invite(name, 3600))
        before = own.memory_info().rss
        async with far_side("many", root / "invitations"):
            await eventually(lambda: all(it.exchange.status(name).connected for name in names), 300)
            statuses, began, seconds = list(map(it.exchange.status, names)), time.process_time(), 3 * POLL_SECONDS
            await asyncio.sleep(seconds)
            share, after = (time.process_time() - began) / seconds, own.memory_info().rss
            changed = sum(it.exchange.status(name) != status for name, status in zip(names, statuses, strict=True))
    return [
        (f"MiB that {SITES} idle sites add to the gateway", (after - before) / MIB, 100, f"and {share:.1%} of a core"),
        ("Of those, sites whose status changed", changed, 0, f"in {seconds:.0f} s; only a change is an API write"),
    ]


async def added_time(root):
    (port,), direct, dialled = free_ports(1), [], []
    async with running(Federation(root)) as it, aiohttp.ClientSession() as session:
        await it.enrolled("a")
        async with far_side("one", root / "a", port):
            await eventually(lambda: it.exchange.status("a").connected)
            endpoint = Endpoint(f"https://127.0.0.1:{port}", TOKEN, pinned_context((root / "a" / "ca.crt").read_text()))
            for number in range(PAIRS):
                began = time.perf_counter()
                assert await Caller(session).ask(endpoint, f"direct-{number}", request().model_dump(mode="json"))
                between = time.perf_counter()
                assert (await it.invoke("a", f"dialled-{number}")).samples
                direct.append(1000 * (between - began))
                dialled.append(1000 * (time.perf_counter() - between))
    added = median(ours - theirs for ours, theirs in zip(dialled, direct, strict=True))
    detail = f"{median(dialled):.1f} ms against {median(direct):.1f} ms"
    return [("Milliseconds that dialling out adds to an invocation", added, 50, detail)]


async def idle_agent(root):
    """After a training, since an agent that has never worked is smaller."""
    async with running(it := Federation(root)):
        await it.enrolled("a")
    policy = {"version": 1, "dataDir": str(root), "tasks": [{"name": "digits"}], "idleSeconds": 5}
    (root / "a" / "policy.yaml").write_text(yaml.safe_dump(policy))
    spec = {"clientSelector": {}, "privacy": {"clipNorm": 1, "noiseMultiplier": 5, "noise": "client"}}
    file = saved(root, flclient("a", site={}), training(clients=0, **spec))
    async with child(BIN / "apodotiko", "site", "run", "--folder", root / "a") as agent:
        gateway = ("--listen", f"127.0.0.1:{it.port}", "--gateway-dir", root / "gateway")
        await asyncio.to_thread(apodotiko, "run", file, "--out", root / "out", *gateway, timeout=300)
        async with running(it):
            await eventually(lambda: read_standing(root / "a").state == "connected" and not agent.children(), 60)
            assert not any("libtorch" in mapped.path for mapped in agent.memory_maps())
            return [("MiB of an idle agent", agent.memory_info().rss / MIB, 80, "after a training with noise")]


def measure(folder, data_dir):
    for part in (idle_cost, added_time, idle_agent):
        yield from asyncio.run(part(folder / part.__name__))


if __name__ == "__main__":
    asyncio.run({"many": many_sites, "one": one_site_both_ways}[sys.argv[1]](*sys.argv[2:]))
