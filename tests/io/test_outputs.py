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
from napari_laglddmm.io.files import digest, distinct, file_name_for
from napari_laglddmm.io.outputs import finish_moves, guarded, staging
from napari_laglddmm.io.ownership import check_outputs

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


@pytest.mark.wine_fault  # Its symbolic links lead nowhere.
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


@pytest.mark.parametrize("name", [*NAMES, "old.npy"])
def test_a_file_that_cannot_be_replaced_leaves_all_the_old_ones(tmp_path, monkeypatch, name):
    write_all(tmp_path, 1)
    write_image(ONES, tmp_path / "old.npy")
    before, replace = contents(tmp_path), Path.replace

    def as_on_windows(path, target):
        if tmp_path / name in (path, target):
            raise PermissionError(13, "It is open")
        return replace(path, target)

    def write():
        with staging(tmp_path, [tmp_path / "old.npy"]) as scratch:
            for each in NAMES:
                write_image(2 * ONES, scratch / each)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    monkeypatch.setattr(outputs, "_PAUSES", ())
    if name == "a.zarr":
        monkeypatch.setattr(outputs, "_exchange", lambda *_: False)
    with pytest.raises(PermissionError, match=f"{Path(name).name} could not be replaced"):
        write()
    assert contents(tmp_path) == before


@pytest.mark.parametrize("litter", ["._zarr.json", "desktop.ini", "0/._c", "@eaDir/a.jpg"])
def test_litter_is_no_part_of_a_store(tmp_path, litter):
    write_image(ONES, store := tmp_path / "a.zarr")
    before = digest([store])
    (store / litter).parent.mkdir(exist_ok=True)
    (store / litter).write_text("litter")
    assert digest([store]) == before
    write_image(2 * ONES, store)
    assert np.asarray(read_image(store)).max() == 2


def test_an_output_is_guarded_from_the_start_of_a_job_to_its_end(tmp_path):
    def job(meanwhile):
        with guarded(tmp_path / "new" / "a.npy", [], force=False) as scratch:
            write_image(ONES, scratch)
            meanwhile()

    with pytest.raises(InputError, match="Another job"):
        job(lambda: job(lambda: None))
    assert list(tmp_path.iterdir()) == []
    with pytest.raises(InputError, match="while this job ran"):
        job(lambda: (tmp_path / "new" / "a.npy").write_text("mine"))
    assert list(contents(tmp_path).values()) == [b"mine"]


def test_a_folder_that_takes_no_files_is_asked_once(tmp_path, monkeypatch):
    tries, mkdir = [], os.mkdir

    def refuse(path, *rest):
        if Path(path).parent != tmp_path:
            return mkdir(path, *rest)
        tries.append(path)
        raise PermissionError(13, "Access is denied")

    monkeypatch.setattr(os, "mkdir", refuse)
    with pytest.raises(PermissionError, match=r"a\.npy could not be written"):
        write_image(ONES, tmp_path / "a.npy")
    assert len(tries) == 1


def test_names_that_windows_would_change_are_made_safe_there(monkeypatch):
    names = ["ctrl.", "a ", "AUX", "nul.txt", "com1", "auxin", "a:b"]
    monkeypatch.setattr("sys.platform", "win32")
    assert [*map(file_name_for, names)] == [
        "ctrl_",
        "a_",
        "_AUX",
        "_nul.txt",
        "_com1",
        "auxin",
        "a_b",
    ]
    assert distinct(["\u00c4", "a\u0308"]) == ("\u00c4_0", "a\u0308_1")
