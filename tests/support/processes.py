"""Ports, waiting and a real S3 server, for tests of every kind."""

import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import boto3
from botocore.config import Config

ROOT = Path(__file__).parents[2]
BIN = Path(sys.executable).parent
ACCESS_KEY, SECRET_KEY, BUCKET = "test-access-key", "test-secret-key-0123456789", "models"
QUIET = {
    "AWS_EC2_METADATA_DISABLED": "true",
    "FLWR_TELEMETRY_ENABLED": "0",
    "FLWR_DISABLE_UPDATE_CHECK": "1",
    "HF_HUB_DISABLE_TELEMETRY": "1",
    "RAY_USAGE_STATS_ENABLED": "0",
    "DO_NOT_TRACK": "1",
}
PLUGINS = ROOT / "tests" / "support" / "plugins"


def free_ports(count):
    """From below the ephemeral range, so that no outgoing connection takes one meanwhile."""
    ports = set()
    while len(ports) < count:
        port = 12_000 + int.from_bytes(os.urandom(2), "big") % 18_000
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)):
                ports.add(port)
    return list(ports)


def until(condition, what, seconds=120, every=0.2):
    """The first true value of `condition`."""
    give_up_at = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < give_up_at, f"timed out waiting for {what() if callable(what) else what}"
        time.sleep(every)
    return value


def succeeds(action):
    try:
        action()
    except Exception:
        return False
    return True


def s3_command(folder, port):
    folder.mkdir(parents=True, exist_ok=True)
    names = [
        "s3.port.grpc",
        *(f"{part}.port{grpc}" for part in ("master", "volume", "filer") for grpc in ("", ".grpc")),
    ]
    command = [
        BIN / "weed",
        "server",
        f"-dir={folder}",
        "-ip=127.0.0.1",
        "-ip.bind=127.0.0.1",
        "-master.telemetry=false",
    ]
    command += [
        "-master.volumeSizeLimitMB=1024",
        "-volume.max=64",
        "-volume.preStopSeconds=0",
        "-s3",
        f"-s3.port={port}",
    ]
    command += ["-s3.port.iceberg=0", "-s3.port.lance=0", "-s3.autoCreateBucket=false"]
    command += [f"-{name}={number}" for name, number in zip(names, free_ports(len(names)), strict=True)]
    return [str(part) for part in command], {"AWS_ACCESS_KEY_ID": ACCESS_KEY, "AWS_SECRET_ACCESS_KEY": SECRET_KEY}


def s3_client(endpoint, access_key=ACCESS_KEY, secret_key=SECRET_KEY):
    config = Config(request_checksum_calculation="when_required", retries={"total_max_attempts": 1})
    keys = {"aws_access_key_id": access_key, "aws_secret_access_key": secret_key}
    return boto3.client("s3", endpoint_url=endpoint, region_name="us-east-1", config=config, **keys)


def await_bucket(endpoint):
    s3 = s3_client(endpoint)
    until(lambda: succeeds(lambda: s3.create_bucket(Bucket=BUCKET)), "the S3 server")
    until(lambda: succeeds(lambda: s3.put_object(Bucket=BUCKET, Key="ready", Body=b"1" * 4096)), "a first write")


@contextmanager
def s3_server(folder):
    (port,) = free_ports(1)
    command, variables = s3_command(folder, port)
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, env=os.environ | variables, **quiet) as server:
        try:
            await_bucket(f"http://127.0.0.1:{port}")
            yield f"http://127.0.0.1:{port}"
        finally:
            server.kill()
