"""The Job that carries a published model from the store to MLflow, since weights never pass through the operator.

It runs on the aggregator's image, so it may import no more than numpy and aiohttp.
"""

import asyncio
import json
import os
import signal
import sys
from dataclasses import asdict

from apodotiko.errors import ApodotikoError, explain
from apodotiko.tracking.server import Server
from apodotiko.transport.transfer import Transfer

VARIABLE = "APODOTIKO_UPLOAD"


def instructions(model_url: str, store_ca: str | None, server: Server, artifact: str) -> str:
    """The value of the Job's variable. It holds credentials, so it belongs in a Secret."""
    return json.dumps({"modelUrl": model_url, "storeCa": store_ca, "server": asdict(server), "artifact": artifact})


def main() -> None:
    signal.signal(signal.SIGTERM, lambda *_: os._exit(143))  # Process 1 of a container has no default handler.
    given = json.loads(os.environ[VARIABLE])
    try:
        with Transfer(given["storeCa"]).fetched(given["modelUrl"]) as path:
            asyncio.run(Server(**given["server"]).upload(path, given["artifact"]))
    except ApodotikoError as error:
        sys.exit(explain(error))


if __name__ == "__main__":
    main()
