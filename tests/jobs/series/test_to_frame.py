"""Series, on threads and on a real cluster."""

import os
import threading
import time
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster
from helpers import smooth_field, texture, tissue, warped_pair
from scipy import ndimage

from napari_laglddmm import (
    Image,
    InputError,
    Settings,
    read_image,
    register,
    register_series,
    write_image,
)
from napari_laglddmm.cli import main
from napari_laglddmm.errors import Cancelled
from napari_laglddmm.job_context import JobContext
from napari_laglddmm.jobs.series.registering import series_job
from napari_laglddmm.jobs.series.request import checked_request
from napari_laglddmm.jobs.series.result import finished_frames

INNER = (..., slice(10, -10), slice(10, -10))


def drifting(count, shape=(64, 64)):
    still, field = texture(shape), smooth_field(shape, 1.5)
    return np.stack(
        [
            ndimage.map_coordinates(still, np.indices(shape) + i * field, mode="nearest")
            for i in range(count)
        ]
    )


@pytest.mark.parametrize("mode", ["fixed", "chain"])
def test_all_frames_and_channels_land_on_the_reference(mode):
    frames = drifting(6)
    stack = Image(
        da.from_array(np.stack([1 - frames**2, frames], 1), chunks=(1, 1, 40, 40)), spacing=(2, 2)
    )
    series = register_series(stack, reference=2, mode=mode, channel=1, distance="ssd")
    assert isinstance(series.warped.data, da.Array)
    warped = np.asarray(series.warped)
    assert np.abs(warped - warped[2])[INNER].mean() < 0.1 * np.abs(frames - frames[2]).mean()
    np.testing.assert_allclose(warped[2], stack.data[2], atol=1e-5)
    np.testing.assert_allclose(series.sum, warped.sum(0), atol=1e-4)


def test_bad_series_are_named():
    frames = drifting(3)
    with pytest.raises(InputError, match="Choose the channel"):
        register_series(Image(np.stack([frames, frames], 1), spacing=(1, 1)))
    with pytest.raises(InputError, match="one of the 3 frames"):
        register_series(frames, reference=3)
    frames[2] = 0
    with pytest.raises(InputError, match=r"Frame 2 is constant.*Choose another"):
        register_series(frames, reference=2)


@pytest.mark.parametrize("mode", ["fixed", "chain"])
@pytest.mark.parametrize("noise", [0.0, 0.05], ids=["dropped", "shutter closed"])
def test_a_blank_frame_is_reported_and_harms_no_other(mode, noise):
    frames = drifting(5)
    without = register_series(frames[[0, 1, 3, 4]], mode=mode)
    frames[2] = noise * np.random.default_rng(0).normal(size=frames[2].shape)
    series = register_series(frames, mode=mode)
    np.testing.assert_array_equal(series.warped.data[[0, 1, 3, 4]], without.warped.data)
    assert series.transforms[2] is series.transforms[1]
    assert [note[:7] for note in series.notes] == ["Frame 2"]
    assert without.notes == ()


def test_a_chain_steps_over_a_frame_that_matches_neither_neighbour():
    scene = tissue((64, 64), 1)
    frames = np.stack([np.roll(scene, shift, 0) for shift in range(4)])
    frames[1] = tissue((64, 64), 2)
    with pytest.warns(UserWarning, match=r"failed for frames \[1\]"):
        series = register_series(frames, mode="chain", preset="fast")
    assert [verdict.grade for verdict in series.verdicts] == ["good", "failed", "good", "good"]
    assert np.abs(series.warped.data[2:] - scene)[INNER].mean() < 0.01


def test_doubt_in_one_link_passes_down_the_chain():
    frames = np.stack([tissue((64, 64), seed) for seed in (1, 2, 2)])
    with pytest.warns(UserWarning, match=r"failed for frames \[1, 2\]"):
        series = register_series(frames, mode="chain", preset="fast")
    assert "chained through frame 1" in series.notes[-1]


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=50
    ) as made:
        yield made


@pytest.mark.long
def test_a_cluster_matches_threads_also_when_a_worker_is_killed(cluster, tmp_path):
    frames = drifting(10, (96, 96))
    expected = register_series(frames, mode="chain").warped.data
    with Client(cluster) as client:
        victim, finished_before = next(iter(client.run(os.getpid).values())), []

        def kill_after_the_first_frame():
            while not (finished := list(tmp_path.glob("*.laglddmm"))):
                time.sleep(0.005)
            os.kill(victim, 9)
            finished_before.extend(finished)

        killer = threading.Thread(target=kill_after_the_first_frame, daemon=True)
        killer.start()
        series = register_series(da.from_array(frames, chunks=48), mode="chain", work_dir=tmp_path)
        killer.join()
        assert 0 < len(finished_before) < 8
        assert victim not in client.run(os.getpid).values()
        np.testing.assert_allclose(series.warped, expected, atol=1e-5)


def test_blocks_on_a_cluster_match_threads(cluster):
    pair, options = warped_pair((120, 130))[:2], {"memory_gb": 0.001, "blockwise": True}
    expected = np.asarray(register(*pair, **options).warped)
    with Client(cluster):
        np.testing.assert_allclose(register(*pair, **options).warped, expected, atol=1e-5)


def test_the_scheduler_flag(cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, image in zip("tr", warped_pair()[:2], strict=True):
        write_image(image, f"{name}.ome.zarr")
    Path("pairs.csv").write_text("template,reference\nt.ome.zarr,r.ome.zarr\n")
    assert main(["batch", "pairs.csv", "-o", "threads"]) == 0
    with Client(cluster, set_as_default=False) as client:
        done = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
        assert (
            main(["batch", "pairs.csv", "-o", "cluster", "--scheduler", cluster.scheduler_address])
            == 0
        )
        assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > done
    np.testing.assert_array_equal(
        *(
            np.asarray(read_image(f"{where}/pair_001/warped.ome.zarr"))
            for where in ("threads", "cluster")
        )
    )


@pytest.mark.parametrize("mode", ["fixed", "chain"])
def test_a_stopped_series_keeps_the_frames_that_are_finished(mode):
    frames, finished = drifting(8, (40, 40)), [0]

    def checkpoint():
        if finished[-1] >= 2:
            raise Cancelled

    context = JobContext(checkpoint, lambda done, _: finished.append(done))
    stack = Image(frames, stack_axes="t")
    request = checked_request(stack, 0, mode, None, None, Settings())
    series = series_job(request, keep_if_stopped=True)(context)
    kept = finished_frames(series)
    assert kept[:2] == [0, 1]
    assert len(kept) < 8
    assert np.abs(series.warped.data[kept] - frames[0])[INNER].mean() < 0.01
    left = [i for i in range(8) if i not in kept]
    np.testing.assert_allclose(series.warped.data[left], frames[left], atol=1e-6)
    assert {series.verdicts[i].grade for i in left} == {"check"}


def test_a_list_of_arrays_is_their_stack():
    frames = [np.roll(texture((32, 36)), t, 0) for t in range(3)]
    listed, stacked = (register_series(f, max_iterations=2) for f in (frames, np.stack(frames)))
    np.testing.assert_array_equal(listed.warped.data, stacked.warped.data)
