"""Background work that lives exactly as long as a block of code."""

import asyncio
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable
from contextlib import asynccontextmanager, suppress
from typing import Any, TypeVar, TypeVarTuple

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")


@asynccontextmanager
async def running(*work: Coroutine[Any, Any, object]) -> AsyncIterator[None]:
    """A failure of any part ends the block, and is raised as itself and not in a group."""
    try:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(part) for part in work]
            yield
            for task in tasks:
                task.cancel()
    except BaseExceptionGroup as failures:
        first = failures.exceptions[0]
        raise first from first.__cause__


async def first_done(*work: Coroutine[Any, Any, object]) -> None:
    """Ends when any part does, and raises its failure. The others have been stopped by then."""
    tasks = [asyncio.create_task(part) for part in work]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        await stop(tasks)
    for task in done:
        task.result()


async def stop(tasks: Iterable[asyncio.Task[Any]]) -> None:
    """Cancels them, and waits for their clean-up even if this is cancelled meanwhile."""
    running_, was_cancelled = [task for task in tasks if task.cancel()], False
    while running_ := [task for task in running_ if not task.done()]:
        try:
            await asyncio.wait(running_)
        except asyncio.CancelledError:
            was_cancelled = True
    if was_cancelled:
        raise asyncio.CancelledError


async def in_thread(work: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
    """Runs short blocking work. If cancelled it waits for the work to end, so that the caller's
    clean-up never closes a file that the thread is still using."""
    future = asyncio.get_running_loop().run_in_executor(None, work, *arguments)
    try:
        return await asyncio.shield(future)
    except asyncio.CancelledError:
        while not future.done():
            with suppress(asyncio.CancelledError):
                await asyncio.wait([future])
        future.exception()
        raise


async def wait_for(event: asyncio.Event, seconds: float | None) -> bool:
    """Whether `event` was set within the time."""
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
    return event.is_set()


class Signal:
    """Wakes everyone who waits at that moment."""

    def __init__(self) -> None:
        self._event = asyncio.Event()

    def fire(self) -> None:
        self._event.set()
        self._event = asyncio.Event()

    def next(self) -> asyncio.Event:
        """Set by the next `fire`. Take it before the work whose changes you must not miss."""
        return self._event
