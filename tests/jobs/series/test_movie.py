"""mode="movie": shake and bending against the movie's own mean."""

import dask
import dask.array as da
import numpy as np
import pytest
from helpers import texture
from movies import motion_left, shaking, spots
from scipy import ndimage

from napari_laglddmm import Image, InputError, Settings, load_transform, register_series
from napari_laglddmm.errors import Cancelled
from napari_laglddmm.job_context import JobContext
from napari_laglddmm.jobs.series.movie import registering
from napari_laglddmm.jobs.series.registering import series_job
from napari_laglddmm.jobs.series.request import checked_request
from napari_laglddmm.jobs.series.result import finished_frames

pytestmark = pytest.mark.filterwarnings("ignore:The registration failed")


def movie(frames, **options):
    return register_series(Image(frames, [1] * (frames.ndim - 1)), mode="movie", **options)


def codes(series):
    return {i: each.codes[0] for i, each in enumerate(series.verdicts) if each.codes}


@pytest.mark.parametrize("shape", [(96, 112), (12, 48, 56), (1, 64, 64), (300, 280)])
def test_shake_and_bending_are_removed_and_can_be_put_back(shape):
    frames, truth = shaking(20, shape)
    series = movie(frames)
    assert motion_left(series, truth) < 0.2
    assert series.notes == ()
    points = np.insert(np.random.default_rng(0).random((9, len(shape))) * shape, 0, 7, axis=1)
    np.testing.assert_allclose(
        series.inverse.apply_points(series.apply_points(points)), points, atol=1e-3
    )


@pytest.mark.parametrize("shape", [(300, 280), (12, 48, 56), (1, 64, 64)])
def test_a_frame_is_warped_as_if_each_pixel_were_traced(shape, tmp_path):
    transform, ramps = movie(shaking(6, shape)[0]).transforms[3], np.indices(shape, np.float32)
    transform.save(tmp_path / "frame.laglddmm")
    saved = load_transform(tmp_path / "frame.laglddmm")
    for own, traced in (transform, saved), (transform.inverse, saved.inverse):
        quick, exact = own.apply(ramps, fill=np.nan), traced.apply(ramps, fill=np.nan)
        assert np.nanmax(np.abs(quick - exact)) < 0.02
        assert np.mean(np.isnan(quick) != np.isnan(exact)) < 1e-3 < np.isnan(exact).mean()


def test_any_geometry_gives_the_same_frames():
    frames, _ = shaking(12)
    affine = [[0, 0.002, 70], [-0.002, 0, -5], [0, 0, 1]]
    placed = register_series(Image(frames, affine=affine, unit="mm"), mode="movie")
    assert np.median(np.abs(placed.warped.data - movie(frames).warped.data)) < 0.01 * frames.mean()


def test_a_movie_that_only_shakes_is_not_bent():
    frames, truth = shaking(bend=0, photons=2)
    series = movie(frames)
    bends = [np.std(each.displacement().data, (1, 2)).max() for each in series.transforms]
    assert np.mean(bends) < 0.05
    assert motion_left(series, truth) < 0.1


def test_neighbours_support_dim_frames():
    frames, truth = shaking(120, photons=0.4, memory=0.95)
    order = np.random.default_rng(0).permutation(len(frames))
    shuffled = motion_left(movie(frames[order]), lambda t, points: truth(order[t], points))
    assert motion_left(movie(frames), truth) < 0.85 * shuffled


def test_cells_that_flash_keep_their_traces():
    shape, rng = (96, 112), np.random.default_rng(1)
    centres = 16 * np.argwhere(np.ones((4, 5))) + 22 + rng.normal(size=(20, 2))
    traces = 6 * (rng.random((40, 20)) < 0.15)
    frames, truth = shaking(photons=30, scene_at=lambda t: spots(shape, centres, traces[t]))
    series = movie(frames)
    in_result = np.argwhere(np.ones(shape))
    scene = np.mean(
        [truth(t, s.inverse.apply_points(in_result)) for t, s in enumerate(series.transforms)], 0
    )
    regions = np.linalg.norm(scene[:, None] - centres, axis=2) < 4
    found = series.warped.data.reshape(40, -1) @ regions / regions.sum(0) / 30
    slopes = [np.polyfit(a, b, 1)[0] for a, b in zip(traces.T, found.T, strict=True)]
    # The mean of such a spot within 4 pixels is 0.564, less a little for two interpolations.
    np.testing.assert_allclose(slopes, 0.55, atol=0.03)
    assert min(np.corrcoef(a, b)[0, 1] for a, b in zip(traces.T, found.T, strict=True)) > 0.995


@pytest.mark.parametrize("brightness", [30, 100])
@pytest.mark.first_case_only
def test_a_bright_flash_is_not_matched_to_another(brightness):
    shape, rng = (128, 128), np.random.default_rng(0)
    centres, traces = rng.uniform(0, 128, (40, 2)), brightness * (rng.random((40, 40)) < 0.1)
    frames, truth = shaking(40, shape, 5, scene_at=lambda t: spots(shape, centres, traces[t]))
    assert motion_left(movie(frames), truth) < 0.25


@pytest.mark.parametrize("slope", [0, 30])
def test_a_smooth_blob_is_followed_and_not_bent(slope):
    rng, shape = np.random.default_rng(0), (96, 96)
    shifts = 3 * rng.normal(size=(30, 2))
    blobs = [spots(shape, np.array([[45, 50]]) - each, width=12) for each in shifts]
    ramps = [slope * (np.arange(96) + each[1]) / 96 for each in shifts]
    frames = rng.poisson([20 + 200 * blob + ramp for blob, ramp in zip(blobs, ramps, strict=True)])
    series = movie(frames)
    assert motion_left(series, lambda t, points: points + shifts[t]) < 0.4
    assert series.notes == ()


def test_an_aperture_does_not_hold_the_frames():
    frames, truth = shaking(shape=(128, 128), photons=30, bend=0.5)
    is_seen = np.hypot(*(np.indices((128, 128)) - 63.5)) < 60
    assert motion_left(movie((frames + 200) * is_seen), truth) < 0.25


def test_a_shutter_that_is_mostly_closed():
    frames, truth = shaking(60)
    frames[:40] = np.random.default_rng(0).poisson(0.5, frames[:40].shape)
    series = movie(frames)
    assert sorted(codes(series)) == list(range(40))
    assert motion_left(series, truth, range(40, 60)) < 0.2


def test_the_reference_frame_keeps_its_rotation_when_the_others_bend():
    scene = 50 * np.exp(3 * texture((128, 128), 0, 1.5) - 1.5)
    frames = [ndimage.rotate(scene, a, reshape=False, mode="mirror") for a in np.linspace(0, 4, 12)]
    series = movie(np.random.default_rng(0).poisson(np.maximum(frames, 0)))
    assert np.abs(series.transforms[0].displacement().data).mean() < 0.1


def test_bad_frames_are_named_and_harm_no_other():
    frames, truth = shaking()
    frames[0], frames[9] = 0, np.random.default_rng(0).poisson(5, frames[0].shape)
    frames[20] = shaking(1, seed=5)[0][0]
    frames[30] = np.random.default_rng(1).poisson(ndimage.gaussian_filter(frames[30] * 1.0, 4))
    with pytest.warns(UserWarning, match=r"failed for frames \[9, 20"):
        series = movie(frames)
    found = codes(series)
    assert found.pop(30) in ("weak-match", "no-match", "motion-too-large")
    assert found == {0: "blank-frame", 9: "no-match", 20: "no-match"}
    assert motion_left(series, truth, sorted(set(range(40)) - {0, 9, 20, 30})) < 0.2


@pytest.mark.parametrize("bend", [7, 20])
def test_motion_that_is_too_large_is_not_called_good(bend):
    frames, truth = shaking(bend=bend)
    series = movie(frames)
    good = [i for i in range(40) if i not in codes(series)]
    assert {"motion-too-large", "no-scene"} & set(codes(series).values())
    assert not good or motion_left(series, truth, good) < 1


@pytest.mark.parametrize("motion", ["deformable", "rigid"])
def test_noise_is_left_where_it_is(motion):
    frames = np.random.default_rng(0).poisson(3, (30, 64, 64))
    series = movie(frames, motion=motion)
    assert set(codes(series).values()) == {"no-scene"}
    np.testing.assert_allclose(series.warped.data, frames, atol=1e-4)


@pytest.mark.parametrize("kind", ["hot pixels", "columns", "flicker", "grain"])
def test_the_scene_is_followed_and_not_the_camera(kind):
    (frames, truth), rng = shaking(photons=3), np.random.default_rng(3)
    marks = {
        "hot pixels": 300 * (rng.random(frames.shape[1:]) < 0.003),
        "columns": rng.normal(0, 2, frames.shape[2]),
        "flicker": rng.normal(0, 2, (*frames.shape[:2], 1)),
        "grain": rng.normal(0, 1.5, frames.shape[1:]),
    }
    assert motion_left(movie(frames + marks[kind]), truth) < 0.45


@pytest.mark.parametrize("mode", ["movie", "fixed", "chain"])
@pytest.mark.first_case_only
def test_a_mask_leaves_out_what_does_not_move(mode):
    frames, truth = shaking(6, bend=0, photons=50)
    frames[:, :, :64] = 600 * texture((96, 64), 9, 1.5)
    mask = np.indices(frames.shape[1:])[1] > 70
    options = {"mode": mode, "motion": "translation"}
    assert motion_left(register_series(frames, reference_mask=mask, **options), truth) < 0.15
    assert motion_left(register_series(frames, **options), truth) > 1


def test_the_result_lies_on_the_reference_frame_or_in_the_middle():
    frames, _ = shaking(12, bend=0)
    on_frame, in_middle = (movie(frames, motion="rigid", reference=r) for r in (-2, "mean"))
    np.testing.assert_allclose(on_frame.transforms[10].matrix, np.eye(3), atol=1e-9)
    np.testing.assert_allclose(
        np.mean([t.matrix for t in in_middle.transforms], 0), np.eye(3), atol=0.01
    )


def test_only_one_axis_moves():
    moves = movie(shaking(12)[0], along=1).transforms[5].displacement().data
    assert np.abs(moves[0]).max() < 1e-6 < 0.5 < np.abs(moves[1]).max()


def test_missing_values_and_a_lazy_second_channel():
    frames, truth = shaking(12)
    holed = np.where(texture(frames.shape, 3, 4) > 0.85, np.nan, frames)
    both = da.from_array(np.stack([0 * frames, holed], 1), (5, 1, 50, 50))
    stack = Image(both, (1, 1), channel_names=("dark", "GCaMP"))
    series = register_series(stack, mode="movie", channel="GCaMP")
    with pytest.raises(InputError, match=r"tdTomato.*GCaMP"):
        register_series(stack, mode="movie", channel="tdTomato")
    assert motion_left(series, truth) < 0.25
    assert isinstance(series.warped.data, da.Array)
    assert np.isnan(holed).any()


def test_settings_without_effect_are_named_and_the_impossible_is_refused():
    frames, _ = shaking(4)
    assert movie(frames, alpha=3.0, model="mass").notes[0].endswith("no effect: alpha.")
    for options, cause in [
        ({"regularizer": "incompressible"}, "does not go with mode='movie'"),
        ({"reference_mask": np.ones((5, 5))}, "mask has shape"),
        ({"reference_mask": 0 * frames[0]}, "mask is empty"),
        ({"along": 2}, "no axis"),
    ]:
        with pytest.raises(InputError, match=cause):
            movie(frames, **options)


def test_a_movie_resumes_with_the_blocks_that_are_sound(tmp_path):
    frames, _ = shaking(140, (40, 40))
    first = movie(frames, work_dir=tmp_path)
    kept, damaged, lost = sorted(tmp_path.glob("*.npz"))
    damaged.write_bytes(damaged.read_bytes()[:200])
    lost.unlink()
    then = kept.stat().st_mtime_ns
    np.testing.assert_array_equal(movie(frames, work_dir=tmp_path).warped.data, first.warped.data)
    assert kept.stat().st_mtime_ns == then


def test_a_stopped_movie_keeps_its_first_blocks(monkeypatch):
    (frames, truth), fit_block, begun = shaking(140, (48, 48), bend=0), registering._fit_block, []

    def stopping(*arguments):
        if begun:
            raise Cancelled
        begun.append(True)
        return fit_block(*arguments)

    monkeypatch.setattr(registering, "_fit_block", stopping)
    request = checked_request(Image(frames, (1, 1)), 0, "movie", None, None, Settings())
    with dask.config.set(num_workers=1):
        series = series_job(request, keep_if_stopped=True)(JobContext())
    assert finished_frames(series) == list(range(64))
    assert motion_left(series, truth, range(64)) < 0.2
    np.testing.assert_allclose(series.warped.data[64:], frames[64:], atol=1e-4)
