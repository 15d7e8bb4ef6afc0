"""Decides once for the whole movie, fits its frames in blocks, and grades them."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_laglddmm.errors import Cancelled, InputError
from napari_laglddmm.images.image import grid_of
from napari_laglddmm.images.space import Space
from napari_laglddmm.job_context import Checkpoint, JobContext
from napari_laglddmm.jobs.resume import kept_arrays
from napari_laglddmm.jobs.series.movie import drift, examination
from napari_laglddmm.jobs.series.movie.bands import Bands, Frames, band_grids, zero_level
from napari_laglddmm.jobs.series.movie.basis import shifts_and_modes
from napari_laglddmm.jobs.series.movie.camera import striped_axes
from napari_laglddmm.jobs.series.movie.fit import Fits
from napari_laglddmm.jobs.series.movie.prior import Marginal, smoothed
from napari_laglddmm.jobs.series.movie.reference import Reference, Survey, in_batches
from napari_laglddmm.jobs.series.movie.source import Source, band_masks
from napari_laglddmm.jobs.series.request import SeriesRequest
from napari_laglddmm.jobs.series.result import NOT_REACHED, SeriesResult, with_notes
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.regularizers import INCOMPRESSIBLE
from napari_laglddmm.settings import Settings
from napari_laglddmm.transforms.geometry import Geometry
from napari_laglddmm.transforms.series.facts import Facts
from napari_laglddmm.transforms.series.mean_motion import undoing_mean
from napari_laglddmm.transforms.series.modes import ModalTransforms, Modes
from napari_laglddmm.transforms.series.ties import Ties, is_in_largest_group, tie_weights, tied
from napari_laglddmm.transforms.transform import Transform
from napari_laglddmm.transforms.verdict import uniform_verdict

_MOST_SAMPLED, _FEWEST_SAMPLED, _SAMPLED_CELLS, _PROBES = 96, 8, 2**24, 8
_SHORTEST_SIDE = 8
# Below the first persistence, or with this share of frames astray, neighbours may be a better guide
# than the mean. Below the second the mean cannot tell how to bend.
_STEADY, _CHANGING, _ASTRAY = 0.7, 0.5, 0.05
_USED_SETTINGS = {"motion", "along", "model"}
_Block = dict[str, Array]


class _Found(NamedTuple):
    """The motion and the score of each frame, and for each code the frames that it applies to."""

    modes: Modes
    matrices: Array
    amplitudes: Array
    scores: Array
    findings: dict[str, Array]
    choice: str


def check_movie(request: SeriesRequest) -> None:
    """Refuse what this mode cannot do."""
    settings, grid = request.settings, grid_of(request.stack)
    limits = {f"regularizer={INCOMPRESSIBLE!r}": settings.regularizer == INCOMPRESSIBLE}
    limits |= {"mirror": settings.mirror, "blockwise": settings.blockwise}
    if refused := [name for name, is_set in limits.items() if is_set]:
        raise InputError(
            f"{refused[0]} does not go with mode='movie'. Use mode 'fixed' or 'chain'."
        )
    if sum(n >= _SHORTEST_SIDE for n in grid.shape) < 2:
        raise InputError(f"A movie's frames need two sides of {_SHORTEST_SIDE}, not {grid.shape}.")
    band_masks(request.mask, request.stack, band_grids(grid))


def register_movie(
    request: SeriesRequest, context: JobContext, keep_if_stopped: bool
) -> SeriesResult:
    """With `keep_if_stopped`, cancelling gives the frames up to the first that is not finished."""
    stack, settings, space = request.stack, request.settings, Space.of(request.stack)
    found = _Movie(request, context, keep_if_stopped).found()
    count, done = len(stack.data), len(found.scores)
    verdicts = examination.verdicts_of(found.findings, done, space)
    verdicts += [uniform_verdict("check", NOT_REACHED, space)] * (count - done)
    matrices = np.tile(np.eye(space.grid.ndim + 1), (count, 1, 1))
    amplitudes = np.zeros((count, len(found.modes)))
    matched = np.flatnonzero(~found.findings["no-match"])
    if len(matched):
        matrices[:done] = found.matrices @ np.linalg.inv(_anchor(found.matrices, matched, request))
        amplitudes[:done] = found.amplitudes
    at_rest = Transform(Geometry(space, space, (), stack.unit), settings)
    transforms = ModalTransforms(at_rest, found.modes, matrices, amplitudes)
    left_out = frozenset(np.flatnonzero(found.findings["blank-frame"]).tolist())
    scores = np.pad(found.scores, (0, count - done), constant_values=np.nan)
    facts = Facts(None, left_out, scores, choice=found.choice)
    return with_notes(stack, transforms, verdicts, facts, _unused(settings))


def _anchor(matrices: Array, matched: Array, request: SeriesRequest) -> Array:
    """Return the matrix of the place where the result is to lie."""
    if request.reference != "mean":
        return matrices[matched[np.abs(matched - request.reference).argmin()]]
    return np.linalg.inv(undoing_mean(matrices[matched[:: -(-len(matched) // _MOST_SAMPLED)]]))


def _unused(settings: Settings) -> list[str]:
    changed = [n for n, v in settings if v != getattr(Settings(), n) and n not in _USED_SETTINGS]
    note = (
        f"Movie mode makes its own choices, so these settings had no effect: {', '.join(changed)}."
    )
    return [note] * bool(changed)


class _Movie:
    def __init__(self, request: SeriesRequest, context: JobContext, keep_if_stopped: bool) -> None:
        self._request, self._context, self._keeps = request, context, keep_if_stopped
        self._grids, settings = band_grids(grid_of(request.stack)), request.settings
        self._source = Source.of(request.stack, request.channel, self._grids[0])
        along = None if settings.along == "any" else int(settings.along) % self._grids[0].ndim
        self._basis = shifts_and_modes(self._grids[0], settings.motion, along)
        self._bends = settings.motion == "deformable"

    def found(self) -> _Found:
        request, count, cells = self._request, len(self._source), self._grids[0].size
        size = np.clip(_SAMPLED_CELLS // cells, _FEWEST_SAMPLED, _MOST_SAMPLED)
        named = [] if request.reference == "mean" else [request.reference]
        numbers = np.unique([*np.linspace(0, count - 1, size).round(), *named]).astype(int)
        binned, pattern = self._source.chosen(numbers).read_with_pattern(self._context.checkpoint)
        masks, clean = band_masks(request.mask, request.stack, self._grids), binned - pattern
        bands = Bands(
            self._grids, zero_level(clean) + pattern, masks, striped_axes(clean, clean.mean(0))
        )
        del clean
        sample = Frames.joined(
            self._batched(lambda some: bands.of(binned[some]), np.arange(len(binned)))
        )
        probes = np.unique(np.linspace(0, len(numbers) - 2, _PROBES).round().astype(int))
        nothing = examination.scrambled(binned[np.resize(probes, _PROBES)], bands)
        anchor = int(numbers.searchsorted(named[0])) if named else None
        survey = Survey(sample, bands, self._basis, anchor, self._context.checkpoint)
        reference, usual = survey.run(), float(np.median(survey.scores))
        least = examination.least_score(usual, reference.fit(nothing).scores.max())
        is_astray = (survey.scores < max(least, usual / 2)) & sample.have_structure
        persistence = survey.persistence()
        if not self._bends and (persistence < _STEADY or is_astray.mean() > _ASTRAY):
            firsts, seconds = (
                sample[probes],
                bands.of(self._source.chosen(numbers[probes] + 1).read()),
            )
            neighbours = drift.Neighbours.of(firsts, seconds, bands, reference.search, self._basis)
            if (
                near := float(np.median(neighbours.scores(firsts, seconds)))
            ) > examination.WEAK * usual:
                chance = neighbours.scores(firsts, nothing).max()
                return self._by_ties(neighbours, examination.least_score(near, chance))
        return self._by_reference(bands, reference, least, self._bends and persistence < _CHANGING)

    def _batched(self, function: Callable[[Array], Frames], frames: Array) -> list[Frames]:
        return in_batches(function, frames, self._grids[0].size, self._context.checkpoint)

    def _run(self, jobs: list[Callable[[Checkpoint], _Block]]) -> _Block:
        """Run the blocks, and join those up to the first that was not finished."""
        folder = self._context.folder and self._context.folder.resolve()
        done: dict[int, _Block] = {}
        paths = [folder and folder / f"movie_{number:04}.npz" for number in range(len(jobs))]
        tasks = [partial(kept_arrays, path, job) for path, job in zip(paths, jobs, strict=True)]
        with suppress(*[Cancelled] * self._keeps):
            self._context.run(tasks, keep=done.__setitem__)
        if not (count := min({*range(len(done) + 1)} - done.keys())):
            raise Cancelled
        return {name: np.concatenate([done[i][name] for i in range(count)]) for name in done[0]}

    def _by_reference(
        self, bands: Bands, reference: Reference, least: float, scene_changes: bool
    ) -> _Found:
        source, fitter = self._source, reference.fitter
        task = partial(_fit_block, bands, reference, self._bends)
        joined = self._run([partial(task, source.chosen(block)) for block in source.blocks()])
        fits, modes = Fits(*(joined[name] for name in Fits._fields)), fitter.modes
        is_matched, (matrices, amplitudes) = fits.scores > least, fits[:2]
        if len(modes) and len(matrices) > 1:
            marginal, gains = (
                Marginal.of(fitter.hessian, len(fitter.shifts)),
                fits.gains * is_matched,
            )
            evidence = marginal.evidence(fits.pulls, gains, amplitudes)
            amplitudes = smoothed(marginal.hessian, evidence, gains**2, fitter.variances)
            shifts = (amplitudes - fits.amplitudes) @ marginal.follow.T
            matrices = matrices + fitter.shifts.motions(shifts)
        _bridge(matrices, is_matched)
        size = float(np.sqrt((amplitudes**2).sum(1).mean()))
        misses = joined["is_lost"] & is_matched, joined["has_structure"] & ~is_matched
        findings = {
            "no-scene": np.full(len(matrices), np.isinf(least)),
            "blank-frame": joined["is_blank"],
            "no-match": ~is_matched,
            "motion-too-large": examination.are_out_of_reach(
                *misses, size / source.grid.spacing.min(), scene_changes
            ),
            **examination.weaknesses(fits.scores, fits.overlaps),
        }
        choice = "Fitted to the movie's own mean"
        if self._bends:
            unit = self._request.stack.unit or "px"
            choice += (
                f", by a shift and {len(modes)} modes, which bend by {size:.2g} {unit} on average"
            )
            return _Found(modes, matrices, amplitudes, fits.scores, findings, f"{choice}.")
        return self._linear(
            modes.whole_matrices(matrices, amplitudes), fits.scores, findings, choice
        )

    def _by_ties(self, neighbours: drift.Neighbours, least: float) -> _Found:
        source = self._source
        joined = self._run(
            [
                partial(
                    drift.tie_block, block, source.chosen(drift.frames_to_tie(block)), neighbours
                )
                for block in source.blocks()
            ]
        )
        pairs, own, count = joined["pairs"], joined["scores"], len(joined["is_blank"])
        weights = (own > least) * tie_weights(own)
        ties, scores = Ties(pairs[:, 0], pairs[:, 1], joined["matrices"], weights), np.zeros(count)
        np.maximum.at(scores, pairs, own[:, None])
        matrices = tied(count, ties, grid_of(self._request.stack))
        _bridge(matrices, scores > least)
        findings = {
            "no-scene": np.full(count, np.isinf(least)),
            "blank-frame": joined["is_blank"],
            "no-match": scores <= least,
            "cut": ~is_in_largest_group(count, ties),
            **examination.weaknesses(scores, np.ones(count)),
        }
        choice = "Each frame was tied to several others, which it resembles more than the mean"
        return self._linear(matrices, scores, findings, choice)

    def _linear(
        self, matrices: Array, scores: Array, findings: dict[str, Array], choice: str
    ) -> _Found:
        none = self._basis[1].chosen(np.zeros(0, int))
        modes, amplitudes = Modes(none.nodes, none.velocities), np.zeros((len(scores), 0))
        return _Found(modes, matrices, amplitudes, scores, findings, f"{choice}.")


def _fit_block(
    bands: Bands, reference: Reference, bends: bool, source: Source, checkpoint: Checkpoint
) -> _Block:
    binned, fitter = source.read(), reference.fitter
    velocities = fitter.velocities.reshape(len(fitter.velocities), -1)

    def of_batch(some: Array) -> _Block:
        frames = bands.of(binned[some])
        fits = reference.fit(frames)
        # A matrix is meant to leave local motion in.
        is_lost = examination.are_partly_lost(frames, fits, fitter) if bends else some < 0
        return {
            **fits._replace(pulls=np.einsum("np,kp->nk", fits.pulls, velocities))._asdict(),
            "is_lost": is_lost,
            "is_blank": frames.are_blank,
            "has_structure": frames.have_structure,
        }

    parts = in_batches(of_batch, np.arange(len(binned)), source.grid.size, checkpoint)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _bridge(matrices: Array, is_matched: Array) -> None:
    """Give each frame that does not match the matrix of the nearest that does."""
    if len(matched := np.flatnonzero(is_matched)):
        nearest = np.interp(np.arange(len(matrices)), matched, np.arange(len(matched))).round()
        matrices[...] = matrices[matched[nearest.astype(int)]]
