"""What a step of an exact model costs. The table is so small that the whole step counts as overhead."""

import asyncio
import json
import os
import threading
from contextlib import ExitStack, contextmanager, suppress
from itertools import pairwise
from statistics import median

from apodotiko.engine.records import RoundRecord
from apodotiko_tools.report.run import load_run
from tests.support.command import apodotiko, saved
from tests.support.exact import PREDICTORS, dealt, exact_training, patients, write_sites
from tests.support.processes import BIN, free_ports, until
from tests.support.resources import flclient
from tests.support.sites import killed

SITES, ROUND_TRIP_SECONDS = 4, 0.05
CONFIG = {"target": "ill", "model": "trees", "predictors": PREDICTORS, "trees": 30, "patience": 30}


def write_rows(data):
    return write_sites(data, dealt(patients(2000), SITES))


def step_milliseconds(records):
    rounds = [it for it in records if isinstance(it, RoundRecord)]
    steps = [1000 * (later.folded_at - earlier.folded_at) for earlier, later in pairwise(rounds)]
    return median(steps), f"the median of {len(steps)} steps with {SITES} clients"


@contextmanager
def delayed(port, target, seconds):
    """Each byte takes half of `seconds` from `port` to `target` or back, and a new connection all of them."""

    async def carry(reader, writer):
        loop, line = asyncio.get_running_loop(), asyncio.Queue()

        async def deliver():
            with suppress(OSError):
                while (block := await line.get())[1]:
                    await asyncio.sleep(block[0] - loop.time())
                    writer.write(block[1])
            writer.close()

        delivering = asyncio.create_task(deliver())
        with suppress(OSError):
            while block := await reader.read(2**18):
                line.put_nowait((loop.time() + seconds / 2, block))
        line.put_nowait((0, b""))
        await delivering

    async def connected(reader, writer):
        await asyncio.sleep(seconds)
        with suppress(OSError):
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", target)
            await asyncio.gather(carry(reader, far_writer), carry(far_reader, writer))
        writer.close()

    loop = asyncio.new_event_loop()
    server = loop.run_until_complete(asyncio.start_server(connected, "127.0.0.1", port))
    threading.Thread(target=loop.run_forever, daemon=True).start()
    try:
        yield
    finally:
        loop.call_soon_threadsafe(server.close)


def at_sites(folder, data, seconds):
    (near, far), names = free_ports(2), [f"t-c-{it}" for it in range(SITES)]
    gateway, environment = (
        ("--gateway-dir", folder / "gateway"),
        os.environ | {"APODOTIKO_CPU": "1", "OMP_NUM_THREADS": "1"},
    )
    file = saved(folder, *(flclient(it, site={}) for it in names), exact_training(CONFIG, 0, clientSelector={}))
    with ExitStack() as stack:
        stack.enter_context(delayed(near, far, seconds))
        for name in names:
            invitation = apodotiko("gateway", "invite", name, *gateway, "--url", f"https://127.0.0.1:{near}").stdout
            (folder / "invitation.json").write_text(invitation)
            apodotiko("site", "join", folder / "invitation.json", "--data-dir", data / name, "--folder", folder / name)
            command = [BIN / "apodotiko", "site", "run", "--folder", folder / name]
            stack.enter_context(killed(command, folder / f"{name}.log", env=environment))
        command = [BIN / "apodotiko", "run", file, "--out", folder / "out", "--listen", f"127.0.0.1:{far}", *gateway]
        run = stack.enter_context(killed(command, folder / "run.log"))
        for name in names:
            site = ("--folder", folder / name)
            (study,) = until(lambda: json.loads(apodotiko("site", "requests", *site, "-o", "json").stdout), "a request")  # noqa: B023
            apodotiko("site", "approve", study["id"], *site)
        assert run.wait(900) == 0, (folder / "run.log").read_text()
    return step_milliseconds(load_run(folder / "out").entries)


def measure(folder, data_dir):
    data = write_rows(folder / "data")
    apodotiko("run", saved(folder, exact_training(CONFIG, SITES)), "--out", folder / "out", "--data-dir", data)
    value, detail = step_milliseconds(load_run(folder / "out").entries)
    yield "Milliseconds of a step on a laptop", value, 30, detail
    for seconds, link in ((0, "on loopback"), (ROUND_TRIP_SECONDS, "over a link with a round trip of 50 ms")):
        (own := folder / f"sites-{seconds}").mkdir()
        value, detail = at_sites(own, data, seconds)
        yield f"Milliseconds of a step with sites {link}", value, None, detail
