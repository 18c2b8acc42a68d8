"""Ten trainings at once, each over all of 200 and then 2,000 FLClients, ten a round for ten rounds.

Two cores cannot hold 2,000 pods, so the clients are URLs of one instant function.
"""

import asyncio
import json
import secrets
import ssl
import threading
import time

import psutil
import trustme
from aiohttp import web

from apodotiko.transport.server import FunctionServer
from benchmarks.wall_clock.node import on_the_test_cluster
from tests.cluster.access import SYSTEM
from tests.cluster.resources import INSTANT, training
from tests.cluster.rig.node import pid_of
from tests.cluster.rig.places import HOME, NODE_IP
from tests.support.instant_client import instant_function
from tests.support.processes import until
from tests.support.resources import flclient

TRAININGS, ROUNDS, TOKEN = 10, 10, secrets.token_hex(16)


def serve(port, certificate):
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    certificate.configure_cert(tls)
    app = FunctionServer(instant_function(lane=lambda request: request.links.out), TOKEN).application()
    options = {"ssl_context": tls, "print": None, "handle_signals": False, "loop": asyncio.new_event_loop()}
    threading.Thread(
        target=web.run_app, args=(app,), kwargs={"host": NODE_IP, "port": port} | options, daemon=True
    ).start()


def operator_writes(space):
    events = (json.loads(line) for path in HOME.glob("audit*.log") for line in path.open() if space.name in line)
    ours = (it for it in events if SYSTEM in it["user"]["username"])
    return sum(it["verb"] not in ("get", "list", "watch") for it in ours)


def measure(folder, data_dir):
    (platform, space), authority, figures = on_the_test_cluster(maxClientsPerNamespace=20_000), trustme.CA(), {}
    serve(port := platform.allowed_ports[0], authority.issue_cert(NODE_IP))
    space.secret("site", {"token": TOKEN, "ca.crt": authority.cert_pem.bytes().decode()})
    operator = psutil.Process(pid_of(until(platform.leader, "a leader")))
    spec = {"clientSelector": {}, "clientsPerRound": 10, "strategy": {"name": "fedavg"}, "stop": {"maxRounds": ROUNDS}}
    spec |= {"aggregator": {"mode": "function"}, "evaluation": {"template": INSTANT}}
    for before, size in ((0, 200), (200, 2000)):
        clients = [
            flclient(f"c{n}", url=f"https://{NODE_IP}:{port}", tokenSecretName="site") for n in range(before, size)
        ]
        space.kubectl("create", "-f", "-", input=json.dumps({"apiVersion": "v1", "kind": "List", "items": clients}))
        names, writes, began = [f"t{size}-{n}" for n in range(TRAININGS)], operator_writes(space), time.monotonic()
        space.apply(*(training(name, 0, **spec) for name in names))
        statuses = [space.await_phase(name) for name in names]
        assert all((it["clients"], it["failures"]) == (size, 0) for it in statuses), statuses
        seconds, writes = time.monotonic() - began, (operator_writes(space) - writes) / TRAININGS / ROUNDS
        figures[size] = seconds, operator.memory_info().rss / 2**20, writes
    yield "Operator's MiB with 2,000 clients and 10 trainings", figures[2000][1], 400, ""
    yield "Largest status, KiB", max(len(json.dumps(it)) for it in statuses) / 1024, 32, ""
    for place, (what, most) in enumerate((("Seconds", 10), ("MiB", 10), ("API writes a round", 1.1))):
        small, large = figures[200][place], figures[2000][place]
        yield f"{what}, 2,000 clients over 200", large / small, most, f"{large:.3g} against {small:.3g}"
    time.sleep(70)  # A minute after its end, each training's functions are swept once more.
    writes = operator_writes(space)
    time.sleep(65)
    yield "Writes for an idle fleet in a minute", operator_writes(space) - writes, 0, "besides the Lease"
    space.kubectl("delete", "namespace", space.name, "--wait=false")
