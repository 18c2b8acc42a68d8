"""Ways to wait for news, and to work beside something else."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import asynccontextmanager, suppress
from typing import Any, TypeVar

T = TypeVar("T")
RETRY_SECONDS = 5


async def await_news(news: asyncio.Event, seconds: float | None) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await news.wait()


async def run_on_change(
    changed: asyncio.Event,
    work: Callable[[], Awaitable[None]],
    on_error: Callable[[Exception], None],
    pause_seconds: float,
    repeats: Callable[[], bool] = lambda: False,
) -> None:
    """Does `work` after every change. Without one, it does so again only after an error, or while it `repeats`."""
    while True:
        changed.clear()
        is_settled = False
        try:
            await work()
            is_settled = not repeats()
        except Exception as error:
            on_error(error)
        await asyncio.sleep(pause_seconds)
        await (changed.wait() if is_settled else await_news(changed, RETRY_SECONDS))


@asynccontextmanager
async def beside(work: Coroutine[Any, Any, T]) -> AsyncIterator[asyncio.Task[T]]:
    """Unlike a task group's, its error reaches only who asks for its result, and it is cancelled at the block's end."""
    task = asyncio.create_task(work)
    try:
        yield task
    finally:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)
