"""A series' own mean as its reference, and the budget that its pairs share."""

import threading
import time
from types import SimpleNamespace

import dask
import numpy as np
import pytest
from helpers import ball, inner_points, smooth_field, tissue
from scipy import ndimage

from napari_laglddmm import Image, InputError, Settings, read_image, register_series, write_image
from napari_laglddmm.cli import main
from napari_laglddmm.errors import Cancelled
from napari_laglddmm.job_context import JobContext
from napari_laglddmm.jobs.registration import Registration
from napari_laglddmm.jobs.series.registering import series_job
from napari_laglddmm.jobs.series.request import checked_request
from napari_laglddmm.solver.memory import gigabytes_needed

SHAPE = (48, 48)
SCENE = (0.1 + tissue(SHAPE, grain=2.5)) * ball(SHAPE, 19)
POINTS = inner_points(SHAPE, 12)


def swaying(count):
    """Frames, and the way from their points to the scene. Those ways cancel on average."""
    field = smooth_field(SHAPE, 4)
    ways = [np.cos(2 * np.pi * i / count) * (field - field[:, 24:25, 24:25]) for i in range(count)]
    frames = [ndimage.map_coordinates(SCENE, np.indices(SHAPE) + way, order=1) for way in ways]
    return np.array(frames), np.array([POINTS + way[(slice(None), *POINTS.T)].T for way in ways])


def misses(series, expected):
    moved = np.array([each.apply_points(POINTS) for each in series.transforms])
    return np.linalg.norm(moved - expected, axis=-1).mean()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The registration failed")
def test_dim_frames_match_their_mean_better_than_frame_0_and_keep_their_activity():
    frames, expected = swaying(6)
    counts = np.random.default_rng(0).poisson(6 * frames).astype(np.float32)
    stack = Image(counts, (1, 1))
    first, mean = (register_series(stack, reference=r, model="mass") for r in (0, "mean"))

    def between_frames(series):
        to_scene = series.transforms
        return np.mean(
            [
                np.linalg.norm(
                    to_scene[i].apply_points(POINTS)
                    - to_scene[j].apply_points(POINTS)
                    - (expected[i] - expected[j]),
                    axis=1,
                )
                for i in range(6)
                for j in range(i)
            ]
        )

    assert between_frames(mean) < 0.95 * between_frames(first)
    assert mean.sum.data.sum() == pytest.approx(counts.sum(), rel=1e-3)
    np.testing.assert_allclose(6 * mean.mean.data, mean.sum.data, atol=1e-3)
    moves = np.array([each.displacement().data for each in mean.transforms])[..., 8:-8, 8:-8]
    assert np.abs(moves.mean(0)).mean() < 0.05 * np.abs(moves).mean()


@pytest.mark.long
def test_subjects_that_lie_apart_make_a_sharp_atlas_and_a_blank_one_is_left_out(tmp_path):
    frames, _ = swaying(3)
    shifts = [(-9, 2), (0, -8), (9, 6)]
    apart = [np.roll(np.pad(f, 10), shift, (0, 1)) for f, shift in zip(frames, shifts, strict=True)]
    write_image(Image(np.array([*apart, 0 * apart[0]]), (1, 1)), tmp_path / "stack.nrrd")
    # Stretches are averaged by their logarithm, which would set the atlas off from `SCENE`.
    line = ["series", str(tmp_path / "stack.nrrd"), "-o", str(tmp_path / "out"), "--prealign=rigid"]
    assert main([*line, "--reference", "mean", "--preset", "fast"]) == 0
    atlas = read_image(tmp_path / "out" / "mean.nrrd").data[10:-10, 10:-10]
    assert (
        np.abs(atlas - SCENE).mean()
        < 0.02
        < 0.1
        < np.abs(np.mean(apart, 0)[10:-10, 10:-10] - SCENE).mean()
    )

    steps = {path: path.stat().st_mtime_ns for path in (tmp_path / "out" / "steps").glob("mean*")}
    next(path for path in sorted(steps) if path.name.startswith("mean3")).unlink()
    assert main([*line, "--reference", "mean", "--preset", "fast"]) == 0
    assert sum(path.stat().st_mtime_ns != then for path, then in steps.items()) == 2
    np.testing.assert_array_equal(
        read_image(tmp_path / "out" / "mean.nrrd").data[10:-10, 10:-10], atlas
    )


def test_a_stopped_mean_keeps_its_last_whole_round():
    (frames, expected), share = swaying(2), [0.0]

    def checkpoint():
        if share[-1] > 0.5:
            raise Cancelled

    context = JobContext(checkpoint, lambda done, total: share.append(done / total))
    with dask.config.set(num_workers=1):
        request = checked_request(Image(frames, (1, 1)), "mean", "fixed", None, None, Settings())
        series = series_job(request, keep_if_stopped=True)(context)
    assert [verdict.grade for verdict in series.verdicts] == ["check"] * 2
    assert "Stopped after round 1" in series.notes[0]
    assert misses(series, expected) < np.linalg.norm(POINTS - expected, axis=-1).mean()


def test_a_list_of_files_is_a_stack_on_the_reference_grid(tmp_path):
    paths = [tmp_path / f"{i}.nrrd" for i in range(3)]
    for path, spacing in zip(paths, (2, 2, 3), strict=True):
        write_image(Image(SCENE, (spacing, spacing), unit="um"), path)
    warped = register_series(paths[:2]).warped
    assert (warped.data.shape, warped.spacing, warped.unit) == ((2, *SHAPE), (2, 2), "um")
    warped = register_series(paths[::2], reference=1, motion="affine").warped
    assert (warped.data.shape, warped.spacing) == ((2, *SHAPE), (3, 3))
    assert np.abs(warped.data - SCENE).mean() < 0.02 * np.ptp(SCENE)


def test_what_a_mean_cannot_do_is_refused():
    stack = Image(swaying(2)[0], (1, 1))
    for options, cause in [
        ({"initial": "a.mat"}, "takes no initial"),
        ({"reference": "median"}, "or 'mean'"),
        ({"reference": "mean", "mode": "chain"}, "chain ends on a frame"),
        ({"reference": "mean", "blockwise": True}, "blockwise"),
    ]:
        with pytest.raises(InputError, match=cause):
            register_series(stack, **options)


@pytest.mark.parametrize("command", ["series", "batch"])
@pytest.mark.parametrize(("pairs_that_fit", "expected"), [(0.9, 1), (2.5, 2)])
def test_pairs_that_run_at_once_share_the_budget(
    command, pairs_that_fit, expected, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    seen, lock = SimpleNamespace(now=0, most=0), threading.Lock()

    def pretend(_):
        with lock:
            seen.now += 1
            seen.most = max(seen.most, seen.now)
        time.sleep(0.3)
        with lock:
            seen.now -= 1
        raise InputError("That is all.")

    monkeypatch.setattr(Registration, "__iter__", pretend)
    frame = tissue((128, 128))
    write_image(Image(np.stack([frame] * 5), (1, 1)), "stack.nrrd")
    write_image(frame, "frame.npy")
    (tmp_path / "pairs.csv").write_text("template,reference\n" + "frame.npy,frame.npy\n" * 4)
    budget = pairs_that_fit * gigabytes_needed(frame.shape, Settings())
    given = {"series": "stack.nrrd", "batch": "pairs.csv"}[command]
    with dask.config.set(num_workers=4):
        main([command, given, "-o", "out", "--memory-gb", str(budget)])
    assert seen.most == expected


@pytest.mark.filterwarnings("ignore:The registration failed")
@pytest.mark.parametrize("alike", [1, 3])
@pytest.mark.first_case_only
def test_a_frame_is_not_vouched_for_by_its_own_share_of_the_mean(alike):
    frames = [np.roll(tissue((64, 64), 1), shift, 0) for shift in range(alike)]
    series = register_series(
        np.array([*frames, tissue((64, 64), 2)]), reference="mean", preset="fast"
    )
    assert [each.grade == "good" for each in series.verdicts] == [alike > 1] * alike + [False]
