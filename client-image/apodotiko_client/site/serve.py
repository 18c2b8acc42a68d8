"""`apodotiko client serve`: a site's agent, listening for HTTP."""

import logging
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from apodotiko.errors import InputError
from apodotiko.transport.function import Function
from apodotiko_client.site.agent import open_agent
from apodotiko_client.site.folder import SiteFolder
from apodotiko_client.site.policy import implied_policy, load_policy

_log = logging.getLogger(__name__)


@contextmanager
def site_function(folder: Path | None, data_dir: Path, least_noise: float, port: int) -> Iterator[Function]:
    """Under the folder's policy.yaml. Without that file, the policy follows from the command line."""
    files = SiteFolder(folder or _default_folder(port, must_last=bool(least_noise)))
    if files.policy.exists():
        policy = load_policy(files.policy)
        privacy = policy.privacy.model_copy(update={"least_noise": max(least_noise, policy.privacy.least_noise)})
        policy = policy.model_copy(update={"privacy": privacy})
    elif folder:
        raise InputError(f"--folder: {files.policy} does not exist; docs/site-security.md says what to write there")
    else:
        policy = implied_policy(data_dir, least_noise)
        _log.warning("there is no %s, so the caller may choose any installed task and any store", files.policy)
    with open_agent(files.path, policy=policy) as agent:
        _log.info("the ledger and the logs are in %s", files.path)
        yield agent.function()


def _default_folder(port: int, must_last: bool) -> Path:
    """One for each port, since a machine may serve several clients."""
    state = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state")
    folder = state / "apodotiko" / f"client-{port}"
    try:
        SiteFolder(folder).create()
    except OSError as error:
        if must_last:
            cure = "set XDG_STATE_HOME to a folder that is writable and lasts"
            raise InputError(f"{folder}: cannot hold the privacy ledger: {error.strerror}; {cure}") from None
        return Path(tempfile.mkdtemp(prefix="apodotiko-client-"))
    return folder
