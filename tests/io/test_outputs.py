"""Nothing is replaced but our own output, and a kill loses nothing."""

import gc
import os
import shutil
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np
import pytest
import zarr

from napari_laglddmm import InputError, read_image, write_image
from napari_laglddmm.io import outputs
from napari_laglddmm.io.outputs import check_outputs, finish_moves, staging

ONES = np.ones((6, 7), np.uint8)
DISK_STEPS = [(os, "replace"), (outputs, "_exchange"), (os, "unlink"), (shutil, "rmtree")]
NAMES = ["a.zarr", "b.npy", "frames/c.npy"]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "fill",
    [
        lambda path: zarr.create_group(path).create_array("raw", data=ONES),
        lambda path: zarr.create_array(path, data=ONES),
        lambda path: (write_image(ONES, path), write_image(ONES, path / "labels" / "cells.zarr")),
        lambda path: (write_image(ONES, path), (path / "0" / "notes.txt").write_text("mine")),
    ],
)
def test_a_folder_with_anything_of_the_users_is_kept(tmp_path, fill):
    fill(tmp_path / "a.zarr")
    before = contents(tmp_path)
    with pytest.raises(InputError, match="holds other files"):
        write_image(2 * ONES, tmp_path / "a.zarr")
    assert contents(tmp_path) == before


def test_an_input_is_known_by_any_name_and_so_is_what_holds_it(tmp_path):
    write_image(ONES, store := tmp_path / "a.zarr")
    write_image(ONES, file := tmp_path / "b.npy")
    (tmp_path / "link").symlink_to(store / "0")
    os.link(file, tmp_path / "twin.npy")
    for output, source in (
        (store, tmp_path / "link"),
        (store / "0", store),
        (tmp_path / "twin.npy", file),
    ):
        with pytest.raises(InputError, match="one of the inputs"):
            check_outputs([output], [source], force=True)
    check_outputs([store], [file], force=True)


def write_all(folder, value):
    with staging(folder) as scratch:
        for name in NAMES:
            write_image(value * ONES, scratch / name)


def values_in(folder):
    return [int(np.asarray(read_image(folder / name)).max()) for name in NAMES]


@pytest.mark.parametrize("exchanges", [True, False])
def test_a_kill_at_any_step_leaves_old_or_new_and_is_then_finished(
    tmp_path, monkeypatch, exchanges
):
    folder, numbers = tmp_path / "out", count()
    write_all(folder, 1)
    (folder / "frames" / "mine.txt").write_text("mine")
    if not exchanges:
        monkeypatch.setattr(outputs, "_exchange", lambda *_: False)

    def killed_at(step):
        """Stop dead at a step: nothing after it touches the disk."""
        steps, is_armed = count(), False

        def guarded(real, *arguments, **options):
            if is_armed and next(steps) >= step:
                raise SystemExit
            return real(*arguments, **options)

        with monkeypatch.context() as patch:
            for owner, name in DISK_STEPS:
                patch.setattr(owner, name, partial(guarded, getattr(owner, name)))
            try:
                with staging(folder) as scratch:
                    for name in NAMES:
                        write_image(2 * ONES, scratch / name)
                    is_armed = True
            except SystemExit:
                return True
        return False

    outcomes = set()
    while killed_at(next(numbers)):
        gc.collect()  # A dead process holds no lock.
        assert set(values_in(folder)) <= {1, 2}
        finish_moves(folder)
        outcomes.add(tuple(values_in(folder)))
        assert sorted(path.name for path in folder.iterdir()) == ["a.zarr", "b.npy", "frames"]
        write_all(folder, 1)
    assert outcomes == {(1, 1, 1), (2, 2, 2)}
    assert (folder / "frames" / "mine.txt").read_text() == "mine"


def test_a_living_writer_is_left_alone_and_ctrl_c_waits_for_the_moves(tmp_path, monkeypatch):
    write_all(tmp_path, 1)
    replace, interrupts = Path.replace, [KeyboardInterrupt]

    def interrupted(path, target):
        if Path(target) == tmp_path / "b.npy" and interrupts:
            finish_moves(tmp_path)
            raise interrupts.pop()
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        write_all(tmp_path, 2)
    assert values_in(tmp_path) == [2, 2, 2]
