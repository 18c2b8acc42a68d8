"""Puts a fit's result under a mask."""

from dataclasses import replace

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from apodotiko.actions.messages import Request
from apodotiko.errors import InputError
from apodotiko.secure import masks
from apodotiko.secure.masked import Attempt
from apodotiko_client.agent.encoding import client_noise, with_noise
from apodotiko_client.agent.job import Result


def masked(result: Result, request: Request, name: str, key: Ed25519PrivateKey) -> Result:
    """Noise comes first."""
    terms, exact = request.masking, result.arrays["out"]
    assert terms
    if len(result.arrays) > 1:
        raise InputError("spec.secureAggregation: the strategy's control variates would leave without a mask")
    if privacy := client_noise(request):
        exact = with_noise(exact, privacy)
    attempt = Attempt(request.run_id, name, request.model_round)
    return replace(result, arrays={"out": masks.masked(exact, result.reply.samples, terms, attempt, key)})
