"""Jobs on threads."""

import signal
import threading

import pytest

from napari_laglddmm.errors import Cancelled
from napari_laglddmm.job_context import JobContext


def test_ctrl_c_reaches_a_job_that_is_running():
    ends = []

    def job(checkpoint):
        threading.Event().wait(0.1)
        # From another thread it wakes no wait of the main one, just as on Windows.
        signal.raise_signal(signal.SIGINT)
        try:
            for _ in range(3000):
                checkpoint()
                threading.Event().wait(0.01)
        except Cancelled:
            ends.append("cancelled")

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            JobContext().run([job])
    finally:
        signal.signal(signal.SIGINT, before)
    assert ends == ["cancelled"]
