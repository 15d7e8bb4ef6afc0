"""A series applies frame by frame, both ways, and comes back from its file."""

import json
import zipfile

import dask.array as da
import numpy as np
import pytest
from helpers import ball
from movies import shaking

from napari_laglddmm import Image, InputError, load_series, load_transform, register_series
from napari_laglddmm.images.header import Timing
from napari_laglddmm.images.image import header_of, with_header

SHAPE = (48, 56)
FRAMES, _ = shaking(7, SHAPE, photons=200, bend=0.5)
POINTS = np.array([[3, 20.0, 30], [0, 10, 11], [6, 30, 14], [3, 25, 22]])


@pytest.fixture(scope="module", params=["movie", "chain"])
def series(request):
    stack = with_header(Image(FRAMES, (1, 1), unit="um"), timing=Timing(0.25, "s"))
    return register_series(stack, mode=request.param)


def test_other_channels_follow_frame_by_frame(series):
    both = Image(np.stack([FRAMES, 2 * FRAMES], 1), (1, 1), channel_names=("DAPI", "CD3"))
    moved = series.apply(both)
    expected = [each.apply(frame) for each, frame in zip(series.transforms, FRAMES, strict=True)]
    np.testing.assert_allclose(moved.data[:, 1], 2 * np.array(expected), rtol=1e-6)
    np.testing.assert_array_equal(series.apply(FRAMES), expected)
    assert moved.channel_names == ("DAPI", "CD3")
    assert header_of(moved).timing == Timing(0.25, "s")
    assert series.apply(FRAMES, dtype=np.uint16).dtype == np.uint16


def test_a_lazy_stack_is_read_only_where_it_is_used(series):
    read = []

    def frame(block, block_id):
        read.append(block_id[0])
        return block

    lazy = da.from_array(FRAMES, (1, 30, 30)).map_blocks(frame, meta=FRAMES[:0])
    moved = series.apply(lazy)
    assert read == []
    np.testing.assert_array_equal(moved[4], series.warped.data[4])
    assert set(read) == {4}


def test_labels_points_and_tracks_go_together_and_come_back(series):
    drawn = 70_000 * (ball(SHAPE, 6, (20, 30)) > 0.5).astype(np.uint32)
    in_frames = series.inverse.apply_labels(drawn)
    centres = [[t, *np.argwhere(frame).mean(0)] for t, frame in enumerate(in_frames)]
    assert np.ptp(centres, axis=0)[1:].min() > 2
    np.testing.assert_allclose(series.apply_points(centres)[:, 1:] - [20, 30], 0, atol=0.5)
    back = series.apply_labels(in_frames)
    assert (back.dtype, set(np.unique(back))) == (np.uint32, {0, 70_000})
    assert (back != drawn).mean() < 0.005
    tracks = np.insert(POINTS, 0, [9, 9, 4, 4], axis=1)
    moved = series.apply_points(tracks)
    np.testing.assert_array_equal(moved, np.c_[tracks[:, 0], series.apply_points(POINTS)])
    np.testing.assert_allclose(series.inverse.apply_points(moved), tracks, atol=1e-4)


@pytest.mark.parametrize("is_inverse", [False, True])
def test_a_series_comes_back_whole_from_its_file(series, is_inverse, tmp_path):
    saved = series.inverse if is_inverse else series
    saved.save(tmp_path / "a.laglddmm")
    again = load_series(tmp_path / "a.laglddmm")
    np.testing.assert_array_equal(again.apply(FRAMES), saved.apply(FRAMES))
    np.testing.assert_allclose(
        again.inverse.apply_points(POINTS), saved.inverse.apply_points(POINTS)
    )
    assert header_of(again.apply(Image(FRAMES, (1, 1)))).timing == Timing(0.25, "s")
    for old, new in zip(saved.verdicts, again.verdicts, strict=True):
        assert (old.grade, old.reasons, old.codes) == (new.grade, new.reasons, new.codes)
        np.testing.assert_allclose(old.doubt.data, new.doubt.data, atol=1e-6)
    assert again.transforms[3].history == saved.transforms[3].history
    with pytest.raises(InputError, match="holds no images"):
        again.warped  # noqa: B018


def test_wrong_data_are_refused_by_name(series):
    for call, given, cause in [
        (series.apply, FRAMES[1:], "has 7 frames"),
        (series.apply_labels, FRAMES[0], r"use transforms\[i\]"),
        (series.apply_points, POINTS[:, 1:], "with the frame first"),
        (series.apply_points, [[7, 1, 1]], "lies in frame 7"),
        (series.apply_points, [[-1, 1, 1]], "lies in frame -1"),
        (series.apply_points, [[0.5, 1, 1]], r"lies in frame 0\.5"),
    ]:
        with pytest.raises(InputError, match=cause):
            call(given)
    assert series.apply_points(np.zeros((0, 3))).shape == (0, 3)


def test_a_wrong_or_damaged_file_is_named(series, tmp_path):
    whole, other = tmp_path / "series.laglddmm", tmp_path / "other.laglddmm"
    series.save(whole)
    with pytest.raises(InputError, match="Open it with load_series"):
        load_transform(whole)
    series.transforms[2].save(other)
    with pytest.raises(InputError, match="Open it with load_transform"):
        load_series(other)
    other.write_bytes(whole.read_bytes()[:-40])
    with pytest.raises(InputError, match="is damaged"):
        load_series(other)
    for change, cause in [
        ({"version": 2}, "newer|version"),
        ({"verdict_of_frame": [0]}, "damaged"),
    ]:
        with zipfile.ZipFile(whole) as old, zipfile.ZipFile(other, "w") as new:
            new.writestr("series.json", json.dumps(json.loads(old.read("series.json")) | change))
            for name in old.namelist()[1:]:
                new.writestr(name, old.read(name))
        with pytest.raises(InputError, match=cause):
            load_series(other)


def test_a_frame_far_down_a_chain_is_no_larger_than_a_near_one(tmp_path):
    frames, _ = shaking(14, (32, 32), photons=300, bend=0.5)
    sizes = []
    for each in register_series(frames, mode="chain", preset="fast").transforms:
        each.save(tmp_path / "frame.laglddmm")
        sizes.append((tmp_path / "frame.laglddmm").stat().st_size)
    assert max(sizes[6:]) < 1.2 * max(sizes[:6])
