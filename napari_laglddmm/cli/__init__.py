"""The `laglddmm` command."""

import atexit
import gc
import io
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

from napari_laglddmm.cli.parser import build_parser
from napari_laglddmm.errors import InputError
from napari_laglddmm.io.files import one_line

_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code. An error is one line on standard error."""
    arguments = build_parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A console may lack the letters of a name.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        # The commands import the solver, for which `--help` should not wait.
        with _without_collections() if argv is None else nullcontext():
            from napari_laglddmm.cli.commands import run

        return run(arguments)
    except KeyboardInterrupt:
        print("laglddmm: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except MemoryError:
        remedy = "Lower --memory-gb." if "memory_gb" in arguments else "Write it as .ome.zarr."
        message = f"Out of memory. {remedy}"
    except InputError as error:
        message = " ".join(str(error).split())
    except OSError as error:
        message = error.strerror if error.strerror and not error.filename else one_line(error)
    print(f"laglddmm: error: {message}", file=sys.stderr)
    return 1


@contextmanager
def _without_collections() -> Iterator[None]:
    """Libraries hold no garbage, and searching them for it takes a second in all."""
    gc.disable()
    atexit.register(gc.freeze)  # Nor need they be searched as Python exits.
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
