"""An update of 1 GiB, to MinIO and back, over a link of 200 Mbit/s that cuts every connection every 10 seconds."""

import hashlib

from apodotiko.store.s3 import S3Access, S3Store
from apodotiko.transport.parts import part_count
from apodotiko.transport.transfer import Transfer
from tests.support.large_objects import large_file
from tests.support.links import bad_link
from tests.support.minio import minio_server
from tests.support.processes import ACCESS_KEY, BUCKET, SECRET_KEY

SIZE = 2**30


def measure(folder, data_dir):
    with (folder / "update").open("w+b") as file, minio_server(folder) as endpoint:
        large_file(size=SIZE)(file)
        file.flush()
        with bad_link(endpoint, drop_seconds=10, bytes_a_second=25e6) as link:
            store = S3Store(f"s3://{BUCKET}/large", S3Access(link.url, None, "us-east-1", ACCESS_KEY, SECRET_KEY))
            assert Transfer().upload(store.create_url_in_parts("update", "uploads/1-.json", part_count(SIZE)), file)
            yield (
                "Bytes that an upload sends, over its size",
                link.up / SIZE,
                1.3,
                f"through {(drops := link.drops)} drops",
            )
            store.download("update", folder / "copy")
            yield (
                "Bytes that a download gets, over its size",
                link.down / SIZE,
                1.3,
                f"through {link.drops - drops} drops",
            )
    assert len({hashlib.sha256((folder / name).read_bytes()).digest() for name in ("update", "copy")}) == 1
