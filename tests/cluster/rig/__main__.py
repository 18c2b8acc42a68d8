"""`python -m tests.cluster.rig up|down`"""

import argparse
from pathlib import Path

from tests.cluster.rig.control_plane import Rig

parser = argparse.ArgumentParser()
parser.add_argument("action", choices=["up", "down"])
parser.add_argument("--knative-crd", help="a path or URL of Knative Serving's Service CRD")
parser.add_argument("--data-dir", type=Path, help="what clients see as /data; it must hold mnist/")
options = parser.parse_args()
Rig.down()
if options.action == "up":
    if not options.knative_crd or not options.data_dir or not (options.data_dir / "mnist").is_dir():
        parser.error("up needs KNATIVE_CRD, and a DATA_DIR with MNIST's IDX files in mnist/")
    try:
        print(f"export KUBECONFIG={Rig.up(options.knative_crd, options.data_dir.resolve()).kubeconfig}")
    except BaseException:
        Rig.down()
        raise
