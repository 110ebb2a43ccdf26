"""Counts the work of an event loop and of its threads, so that a test of cost needs no clock."""

import asyncio
import sys
from concurrent.futures import ThreadPoolExecutor

_NEXT_STEP = asyncio.Handle._run.__code__
_CHARACTERS_A_CALL = 1000


class WorkMeter:
    """A unit of work is one call of a function, or a thousand characters passed to one of ours."""

    def __init__(self):
        self.reset()

    def reset(self):
        self.total = self.longest_step = self._step = 0
        """A step is what the loop does between two chances to serve another request."""

    async def attach(self):
        threads = ThreadPoolExecutor(initializer=sys.setprofile, initargs=[self._count])
        asyncio.get_running_loop().set_default_executor(threads)
        sys.setprofile(self._count_on_loop)

    def _count(self, frame, event, _):
        units = event in ("call", "c_call")
        if event == "call" and frame.f_globals.get("__name__", "").startswith(("cascade.", "covrage.", "serve.")):
            units += sum(len(it) for it in frame.f_locals.values() if type(it) is str) // _CHARACTERS_A_CALL
        self.total += units
        return units

    def _count_on_loop(self, frame, event, _):
        if frame.f_code is _NEXT_STEP:
            self._step = 0
        self._step += self._count(frame, event, _)
        self.longest_step = max(self.longest_step, self._step)
