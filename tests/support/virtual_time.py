"""An event loop with a virtual clock and no threads, so that a seed fixes the whole schedule."""

import asyncio
import selectors


class _Selector(selectors.SelectSelector):
    now = 0.0

    def select(self, timeout=None):
        assert timeout is not None, "everything waits, and no timer is set"
        self.now += timeout
        return []


class VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self, chance):
        self._clock, self._chance, self.errors = _Selector(), chance, []
        super().__init__(self._clock)
        self.set_exception_handler(lambda _, context: self.errors.append(context))

    def time(self):
        return self._clock.now

    def run_in_executor(self, executor, function, *arguments):
        """Like a thread, the call takes a while and goes ahead even if its caller is cancelled."""
        future = self.create_future()

        def call():
            try:
                result = function(*arguments)
            except asyncio.CancelledError:
                future.cancel()
            except Exception as error:
                future.done() or future.set_exception(error)
            else:
                future.done() or future.set_result(result)

        self.call_later(self._chance.random() * 0.05, call)
        return future
