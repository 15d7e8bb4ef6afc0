"""Runs as Python starts under Wine, which now and then fails to wake an event loop.

zarr would then wait for ever, so each loop also wakes by the clock.
"""

import asyncio


class _Wakeful(asyncio.DefaultEventLoopPolicy):
    def new_event_loop(self) -> asyncio.AbstractEventLoop:
        loop = super().new_event_loop()

        def wake() -> None:
            loop.call_later(0.05, wake)

        wake()
        return loop


asyncio.set_event_loop_policy(_Wakeful())
