"""`apodotiko client serve --folder`: a site's agent, listening for HTTP."""

import logging
from pathlib import Path

from apodotiko.errors import InputError
from apodotiko.transport.listening import listen, require_tls_off_loopback, tls_of
from apodotiko_client.site.agent import open_agent
from apodotiko_client.site.folder import SiteFolder
from apodotiko_client.site.policy import adopt_implied_policy
from apodotiko_client.site.reconsidering import reconsidering

_log = logging.getLogger(__name__)


def serve_site(folder: Path, host: str, port: int, certificate: Path | None, key: Path | None) -> None:
    require_tls_off_loopback(host, certificate)
    tls, files = tls_of(certificate, key), SiteFolder(folder)
    adopt_implied_policy(files.policy)
    if not files.policy.exists():
        cure = f"apodotiko site init --folder {folder} --data-dir DIR --store URL"
        raise InputError(f"--folder: {files.policy} does not exist; this writes a first one: {cure}")
    with open_agent(folder) as agent:
        _log.info("the ledger and the logs are in %s", folder)
        listen(reconsidering(agent.function(), folder), host, port, tls, drains=True)
