"""Images beyond the memory budget."""

import dask.array as da
import numpy as np
import pytest
from helpers import recovery_error, smooth_field, texture
from scipy import ndimage

from napari_laglddmm import Image, InputError, Settings, load_transform, register
from napari_laglddmm.jobs import blockwise
from napari_laglddmm.jobs.blended_velocity import Tiling
from napari_laglddmm.solver.memory import gigabytes_needed

SHAPE, BUDGET = (200, 220), {"memory_gb": 0.003}


def untouchable(side):
    def block():
        raise AssertionError("the full resolution was read")

    return da.map_blocks(
        block, chunks=((256,) * (side // 256),) * 3, meta=np.empty((0,) * 3, np.uint16)
    )


def test_a_huge_lazy_volume_is_refused_with_the_memory_needed():
    with pytest.raises(InputError, match=r"\(2048, 2048, 2048\) needs [\d,]+ GB.*pyramid"):
        register(untouchable(2048), untouchable(2048))


def test_a_huge_pyramid_is_registered_at_a_level_that_fits_and_is_named():
    template, reference = (
        Image([untouchable(2048), np.roll(texture((32,) * 3), shift, 0)]) for shift in (1, 0)
    )
    result = register(template, reference, memory_gb=0.01)
    assert "registered at (32, 32, 32)" in result.notes[0]
    assert isinstance(result.warped.data, da.Array)
    assert result.warped.data.shape == result.jacobian.data.shape == (2048,) * 3
    np.testing.assert_allclose(
        result.transform.apply_points([1064] * 3), [1000, 1064, 1064], atol=8
    )


@pytest.fixture(scope="module")
def fine_pair():
    """A warp with detail that only the full resolution shows."""
    reference = texture(SHAPE, grain=1.2)
    field = smooth_field(SHAPE, 3) + 0.6 * np.sin(np.indices(SHAPE)[::-1] / 5)
    return (
        ndimage.map_coordinates(reference, np.indices(SHAPE) + field, mode="nearest"),
        reference,
        field,
    )


def test_blocks_add_the_detail_without_seams(fine_pair, tmp_path):
    template, reference, field = fine_pair
    lazy = [da.from_array(image, chunks=64) for image in (template, reference)]
    coarse, whole = register(*lazy, **BUDGET), register(template, reference)
    refined = register(*lazy, **BUDGET, blockwise=True)
    errors = [recovery_error(result.transform, field, 10) for result in (whole, refined, coarse)]
    assert errors[1] < 1.2 * errors[0] < 0.8 * errors[2]
    jacobian = np.asarray(refined.jacobian)
    assert jacobian.min() == pytest.approx(refined.history[-1].jacobian_min)
    assert jacobian.min() > 0
    for axis in (0, 1):
        ours, seamless = (
            np.abs(np.diff(j, axis=axis)).mean(1 - axis)[10:-10]
            for j in (jacobian, np.asarray(coarse.jacobian))
        )
        assert ours.max() < 1.3 * seamless.max()

    refined.transform.save(tmp_path / "t.laglddmm")
    loaded = load_transform(tmp_path / "t.laglddmm")
    np.testing.assert_array_equal(
        loaded.apply(lazy[0]).compute(), refined.transform.apply(lazy[0]).compute()
    )
    points = np.random.default_rng(0).uniform(0, 200, (50, 2))
    np.testing.assert_allclose(
        loaded.inverse.apply_points(loaded.apply_points(points)), points, atol=0.01
    )


def test_blocks_keep_mass_and_honour_masks(fine_pair):
    template, reference, _ = fine_pair
    mask = np.ones(SHAPE, bool)
    mask[:70, :70] = False
    result = register(
        template,
        reference,
        **BUDGET,
        blockwise=True,
        model="mass",
        reference_mask=mask,
        template_mask=mask,
    )
    assert np.asarray(result.warped).sum() == pytest.approx(template.sum(), rel=5e-3)
    assert "blocks" in result.notes[-1]


def test_finished_blocks_are_not_redone(fine_pair, tmp_path, monkeypatch):
    options = {**BUDGET, "blockwise": True, "work_dir": tmp_path}
    expected = np.asarray(register(*fine_pair[:2], **options).warped)
    assert len(list(tmp_path.glob("*.json"))) >= 8
    (tmp_path / "block_1_1.json").unlink()
    done, original = [], blockwise._Refinement.register
    monkeypatch.setattr(
        blockwise._Refinement,
        "register",
        lambda self, block, check: (done.append(block), original(self, block, check)),
    )
    np.testing.assert_array_equal(register(*fine_pair[:2], **options).warped, expected)
    assert done == [(1, 1)]
    with pytest.raises(InputError, match="other inputs or settings"):
        register(*fine_pair[:2], **options, alpha=2.0)


@pytest.mark.parametrize("counts", [(1, 1), (3, 4), (9, 2)])
def test_block_weights_sum_to_one(counts):
    tiling, total = Tiling((41, 37), counts, (3, 4)), np.zeros((41, 37))
    for block in tiling.blocks():
        total[tiling.support(block)] += tiling.weight(block)
    np.testing.assert_allclose(total, 1, atol=1e-6)


def test_the_budget_is_that_of_the_settings_as_asked():
    scene = texture((120, 128))
    noisy = [
        s + np.random.default_rng(n).normal(0, 0.03, s.shape)
        for n, s in enumerate((scene, np.roll(scene, 2, 0)))
    ]
    need = gigabytes_needed(scene.shape, Settings())
    refined = register(*noisy, memory_gb=0.9 * need, blockwise=True)
    assert refined.history[-1].stop_reason == "all blocks done"
    across = register(np.cos(6 * noisy[0]), noisy[1], memory_gb=1.1 * need)
    assert across.settings.distance != "lncc"
    assert isinstance(across.warped.data, np.ndarray)
