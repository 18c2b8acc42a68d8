"""Reads what the other end of an aiohttp connection sent, without trusting it."""

import asyncio
import json

from aiohttp import StreamReader

from apodotiko.errors import presentable


async def read_within(stream: StreamReader, most_bytes: int) -> bytes | None:
    """None if there is more."""
    try:
        await stream.readexactly(most_bytes + 1)
    except asyncio.IncompleteReadError as end:
        return end.partial
    return None


def message_in(content: bytes) -> str | None:
    """What the other end gave as its reason, made safe to show."""
    try:
        return presentable(str(json.loads(content)["message"]))
    except (ValueError, KeyError, TypeError, RecursionError):
        return None
