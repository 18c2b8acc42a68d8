"""The user's end of the operator's desk."""

import secrets
from contextlib import suppress

from apodotiko.errors import ApodotikoError
from apodotiko_operator.desk.messages import SECRET_TYPE, DeskAnswer, Question
from apodotiko_operator.inspection.installation import Installation, require_leader
from apodotiko_operator.kube import SECRETS, Kube, KubeError


class UnansweredError(ApodotikoError):
    """The question did not get to the operator."""


async def ask(kube: Kube, installation: Installation, namespace: str, question: Question) -> DeskAnswer:
    name = f"apodotiko-question-{secrets.token_hex(8)}"
    secret = {"metadata": {"name": name}, "type": SECRET_TYPE, "stringData": {"question": question.model_dump_json()}}
    try:
        await kube.request("POST", SECRETS.path(namespace), secret)
    except KubeError as error:
        cure = f"asking the operator takes a short-lived Secret in {namespace}, as the role edit allows"
        raise UnansweredError(f"{error}; {cure}") from None
    try:
        await kube.request("POST", f"{installation.proxy_path(':desk')}/questions/{namespace}/{name}", {})
        answer = DeskAnswer.unpacked((await kube.request("GET", SECRETS.path(namespace, name)))["data"]["answer"])
    except KubeError as error:
        raise UnansweredError(await _why_unanswered(kube, installation, error)) from None
    finally:
        with suppress(KubeError):  # What stays holds only URLs that soon expire.
            await kube.delete(SECRETS, namespace, name)
    if answer.error:
        raise ApodotikoError(answer.error)
    return answer


async def _why_unanswered(kube: Kube, installation: Installation, error: KubeError) -> str:
    if 400 <= error.status < 500:
        return str(error)
    try:
        await require_leader(kube, installation)
    except ApodotikoError as absence:
        return str(absence)
    return f"the operator did not answer: {error}; the API server must be able to reach its port 10250"
