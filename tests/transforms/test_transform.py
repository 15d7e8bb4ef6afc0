"""What a transform does to images, labels and points."""

import dask.array as da
import numpy as np
import pytest
from helpers import ball, inner_points, texture, warped_pair
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from napari_laglddmm import Image, InputError, register
from napari_laglddmm.samples import SAMPLES


@pytest.fixture(scope="module")
def result():
    template, reference, _ = warped_pair((48, 56), 3.0)
    return register(Image(template[2:, 3:], 2.0, (7, 3)), Image(reference, 2.0))


@pytest.fixture(scope="module")
def result_3d():
    return register(*warped_pair((20, 24, 22), 2.5)[:2])


@pytest.mark.parametrize(
    "options",
    [SAMPLES["c_shape"].settings, {"distance": "ssd", "alpha": 0.01, "time_steps": 2}],
    ids=["auto", "two steps"],
)
def test_points_go_there_and_back(options):
    transform = register(*SAMPLES["c_shape"].make(), **options).transform
    points = np.random.default_rng(0).uniform(0, 127, (2000, 2))
    for there, back in ((transform, transform.inverse), (transform.inverse, transform)):
        assert np.abs(back.apply_points(there.apply_points(points)) - points).max() < 0.01


def test_points_keep_their_shape_and_their_gaps(result):
    moved = result.transform.apply_points([[[20, 30], [np.nan, 4]]])
    assert moved.shape == (1, 2, 2)
    assert np.isnan(moved).tolist() == [[[False, False], [True, True]]]
    assert result.transform.apply_points(np.empty((0, 2))).shape == (0, 2)
    with pytest.raises(InputError, match=r"shape \(n, 2\)"):
        result.transform.apply_points([[1, 2, 3]])


@pytest.mark.parametrize(("interpolation", "order"), [("linear", 1), ("cubic", 3)])
def test_images_are_sampled_where_points_come_from(result, interpolation, order):
    cells = inner_points((48, 56), 8)
    sources = (result.transform.inverse.apply_points(2.0 * cells) - (7, 3)) / 2
    expected = ndimage.map_coordinates(result.template.data, sources.T, order=order, mode="nearest")
    warped = result.transform.apply(result.template, interpolation=interpolation)
    np.testing.assert_allclose(warped.data[tuple(cells.T)], expected, atol=1e-4)


def test_the_inverse_carries_the_reference_onto_the_template(result):
    back = result.transform.inverse.apply(result.reference)
    np.testing.assert_array_equal(back.affine, result.template.affine)
    assert np.abs(back.data - result.template.data)[5:-5, 5:-5].mean() < 0.01


def test_the_map_in_time_runs_from_the_identity_to_the_whole(result):
    points, transform = 2.0 * inner_points((48, 56), 15), result.transform
    end = transform.apply_points(points)
    np.testing.assert_allclose(transform.at(0).apply_points(points), points, atol=1e-6)
    np.testing.assert_allclose(transform.at(1).apply_points(points), end, atol=1e-6)
    np.testing.assert_allclose(transform.at(0.5).apply_points(points), (points + end) / 2, atol=0.3)
    with pytest.raises(InputError, match="between 0 and 1"):
        transform.at(2)


@pytest.mark.parametrize("bare", [False, True])
def test_another_resolution_is_warped_at_its_own(bare):
    fine, target = ball((128, 144), 24, (55, 60)), ball((128, 144), 28, (66, 75))
    coarse = [Image(image.reshape(32, 4, 36, 4).mean((1, 3)), 4.0, 1.5) for image in (fine, target)]
    transform = register(*coarse).transform
    warped = np.asarray(transform.apply(fine if bare else Image(fine)))
    assert warped.shape == (128, 144)
    assert ((warped > 0.5) != (target > 0.5)).sum() < 0.03 * target.sum()


def test_an_array_that_cannot_be_placed_is_refused(result):
    with pytest.raises(InputError, match="does not cover"):
        result.transform.apply(np.ones((48, 56)))
    with pytest.raises(InputError, match="transform is 2D"):
        result.transform.apply(Image(np.ones((5, 48, 56))))


def test_channels_may_come_first_or_last(result):
    channels = np.stack([result.template.data, 2 * result.template.data])
    expected = np.stack([result.warped.data, 2 * result.warped.data])
    np.testing.assert_allclose(result.transform.apply(channels), expected, atol=1e-5)
    np.testing.assert_allclose(
        result.transform.apply(channels.transpose(1, 2, 0)), expected.transpose(1, 2, 0), atol=1e-5
    )


@given(
    st.tuples(*[st.integers(7, 24)] * 3),
    st.sampled_from(["linear", "cubic", "mass", "labels"]),
    st.booleans(),
)
def test_chunked_and_whole_agree(result_3d, chunks, method, inverse):
    transform = result_3d.transform.inverse if inverse else result_3d.transform
    image = texture((20, 24, 22), 3, 1)

    def apply(values):
        if method == "labels":
            return transform.apply_labels((values * 50).astype(np.uint16))
        return transform.apply(
            values, **({"model": "mass"} if method == "mass" else {"interpolation": method})
        )

    lazy = apply(da.from_array(image, chunks=chunks))
    assert isinstance(lazy, da.Array)
    np.testing.assert_allclose(lazy.compute(), apply(image), atol=2e-5)


@pytest.mark.parametrize("model", ["intensity", "mass"])
def test_a_chunk_reads_only_its_neighbourhood(model):
    transform = register(*warped_pair((40, 40), 1.0)[:2]).transform
    read = []

    def block(block_id=None):
        read.append(block_id)
        return np.ones((64, 64), np.float32)

    source = da.map_blocks(block, chunks=((64,) * 10,) * 2, meta=np.empty((0, 0), np.float32))
    lazy = transform.apply(source, model=model)
    assert read == []
    assert lazy.blocks[5, 4].compute().mean() == pytest.approx(1, abs=0.3)
    assert (5, 4) in read
    assert set(read) <= {(i, j) for i in (4, 5, 6) for j in (3, 4, 5)}


def test_a_missing_border_takes_the_value_beside_it_or_stays_missing():
    template, reference = (1000 + 200 * ball((48, 48), 9, (c, 24)) for c in (22, 25))
    transform = register(template, reference, preset="fast").transform
    bordered = np.pad(template[5:-5, 5:-5], 5, constant_values=np.nan)
    for interpolation in ("linear", "cubic"):
        filled = transform.apply(bordered, interpolation=interpolation)
        assert filled.min() > 995
        kept = transform.apply(bordered, interpolation=interpolation, fill=np.nan)
        assert np.isnan(kept[:3]).all()
        np.testing.assert_allclose(kept[12:-8, 8:-8], filled[12:-8, 8:-8], atol=0.1)
