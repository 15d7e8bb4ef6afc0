"""Runs as Python starts under Wine, to get round two of its faults."""

import _winapi
import asyncio


class _Wakeful(asyncio.DefaultEventLoopPolicy):
    """Wine now and then fails to wake a loop, and zarr would wait for ever."""

    def new_event_loop(self) -> asyncio.AbstractEventLoop:
        loop = super().new_event_loop()

        def wake() -> None:
            loop.call_later(0.05, wake)

        wake()
        return loop


asyncio.set_event_loop_policy(_Wakeful())
del _winapi.CopyFile2  # Wine 8 lacks it, and shutil can do without.
