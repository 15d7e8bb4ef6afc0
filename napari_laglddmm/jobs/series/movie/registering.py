"""Decides once for the whole movie, fits its frames in blocks, and grades them."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_laglddmm.errors import Cancelled, InputError
from napari_laglddmm.images.image import Image
from napari_laglddmm.job_context import Checkpoint, JobContext
from napari_laglddmm.jobs.resume import kept_arrays
from napari_laglddmm.jobs.series.movie import drift, examination
from napari_laglddmm.jobs.series.movie.bands import Bands, band_grids
from napari_laglddmm.jobs.series.movie.fit import Fits
from napari_laglddmm.jobs.series.movie.prior import Marginal, smoothed
from napari_laglddmm.jobs.series.movie.reference import Reference, Survey
from napari_laglddmm.jobs.series.movie.sample import MOST_FRAMES, sample_of
from napari_laglddmm.jobs.series.movie.source import Source, binned_mask, in_batches
from napari_laglddmm.jobs.series.request import SeriesRequest
from napari_laglddmm.jobs.series.result import NOT_REACHED, SeriesResult, with_notes
from napari_laglddmm.numerics.compiled.kernels import Array
from napari_laglddmm.numerics.regularizers import INCOMPRESSIBLE
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.alignment.landmark_fit import fit_landmarks
from napari_laglddmm.transforms.geometry import Geometry
from napari_laglddmm.transforms.series.basis import shifts_and_modes
from napari_laglddmm.transforms.series.facts import Facts
from napari_laglddmm.transforms.series.mean_motion import undoing_mean
from napari_laglddmm.transforms.series.modes import ModalTransforms, Modes
from napari_laglddmm.transforms.series.ties import Ties, is_in_largest_group, tie_weights, tied
from napari_laglddmm.transforms.transform import Transform
from napari_laglddmm.transforms.verdict import uniform_verdict

_PROBES, _ANCHOR_POINTS = 8, 256
_SHORTEST_SIDE = 16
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
    settings, grid = request.settings, request.space.grid
    limits = {f"regularizer={INCOMPRESSIBLE!r}": settings.regularizer == INCOMPRESSIBLE}
    limits |= {"mirror": settings.mirror, "blockwise": settings.blockwise}
    request.refuse(limits, "'fixed' or 'chain'")
    if sum(n >= _SHORTEST_SIDE for n in grid.shape) < 2:
        raise InputError(f"A movie's frames need two sides of {_SHORTEST_SIDE}, not {grid.shape}.")
    if request.mask:
        binned_mask(request.mask, request.space, band_grids(grid)[0])


def register_movie(
    request: SeriesRequest, context: JobContext, keep_if_stopped: bool
) -> SeriesResult:
    """With `keep_if_stopped`, cancelling gives the frames up to the first that is not finished."""
    settings, space = request.settings, request.space
    found = _Movie(request, context, keep_if_stopped).found()
    count, done = len(request), len(found.scores)
    verdicts = examination.verdicts_of(found.findings, done, space)
    verdicts += [uniform_verdict("check", NOT_REACHED, space)] * (count - done)
    at_rest = Transform(Geometry(space, space, (), space.unit), settings)
    matched = np.flatnonzero(~found.findings["no-match"])
    moved = ModalTransforms(at_rest, found.modes, found.matrices, found.amplitudes)
    moved = moved.after(_anchoring(moved, matched, request)) if len(matched) else moved[:0]
    transforms = moved.padded(count)
    left_out = frozenset(np.flatnonzero(found.findings["blank-frame"]).tolist())
    scores = np.pad(found.scores, (0, count - done), constant_values=np.nan)
    facts = Facts(None, left_out, scores, choice=found.choice)
    return with_notes(request, transforms, verdicts, facts, _unused(settings))


def _anchoring(moved: ModalTransforms, matched: Array, request: SeriesRequest) -> Array:
    """Return the matrix from where the result is to lie to where the movie's mean does."""
    if request.reference == "mean":
        return undoing_mean(moved.matrices[matched[:: -(-len(matched) // MOST_FRAMES)]])
    transform = moved[int(matched[np.abs(matched - request.reference).argmin()])]
    if transform.matrix is not None:
        return transform.matrix
    # The frame's bend is undone, like any other's. Its position and rotation are kept.
    points = transform.geometry.source.grid.sample_points(_ANCHOR_POINTS)
    kind = "rigid" if request.settings.along == "any" else "translation"
    return fit_landmarks(points, transform.apply_points(points), kind)


def _unused(settings: Settings) -> list[str]:
    changed = [n for n, v in settings if v != getattr(Settings(), n) and n not in _USED_SETTINGS]
    note = (
        f"Movie mode makes its own choices, so these settings had no effect: {', '.join(changed)}."
    )
    return [note] * bool(changed)


class _Movie:
    def __init__(self, request: SeriesRequest, context: JobContext, keep_if_stopped: bool) -> None:
        self._request, self._context, self._keeps = request, context, keep_if_stopped
        self._grids, settings = band_grids(request.space.grid), request.settings
        assert isinstance(request.stack, Image)
        assert not isinstance(request.channel, str)
        self._source = Source.of(request.stack, request.channel, self._grids[0])
        along = None if settings.along == "any" else int(settings.along) % self._grids[0].ndim
        self._basis = shifts_and_modes(self._grids[0], settings.motion, along)
        self._bends = settings.motion == "deformable"

    def found(self) -> _Found:
        request, checkpoint = self._request, self._context.checkpoint
        named = [] if request.reference == "mean" else [request.reference]
        mask = binned_mask(request.mask, request.space, self._grids[0]) if request.mask else None
        sample = sample_of(self._source, self._grids, mask, named, checkpoint)
        anchor = int(np.abs(sample.numbers - named[0]).argmin()) if named else None
        survey = Survey(sample.frames, sample.bands, self._basis, anchor, checkpoint)
        reference, usual = survey.run(), float(np.median(survey.scores))
        probes = np.linspace(0, len(sample.numbers) - 2, _PROBES).round().astype(int)
        nothing = examination.scrambled(sample.binned[probes], sample.bands)
        least = examination.least_score(usual, reference.fit(nothing).scores.max())

        is_astray = (survey.scores < max(least, usual / 2)) & sample.frames.have_structure
        is_astray |= survey.overlaps < examination.LEAST_OVERLAP
        persistence = survey.persistence
        if not self._bends and (persistence < _STEADY or is_astray.mean() > _ASTRAY):
            firsts = sample.frames[probes]
            following = self._source.chosen(sample.numbers[probes] + 1)
            seconds, search = sample.bands.of(following.read()), reference.search
            neighbours = drift.Neighbours.of(firsts, seconds, sample.bands, search, self._basis)
            near = float(np.median(neighbours.scores(firsts, seconds)))
            if near > examination.WEAK * usual:
                chance = neighbours.scores(firsts, nothing).max()
                return self._by_ties(neighbours, examination.least_score(near, chance))
        scene_changes = self._bends and persistence < _CHANGING
        return self._by_reference(sample.bands, reference, least, scene_changes)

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
            marginal = Marginal.of(fitter.hessian, len(fitter.shifts))
            gains = fits.gains * is_matched
            evidence = marginal.evidence(fits.pulls, gains, amplitudes)
            amplitudes = smoothed(marginal.hessian, evidence, gains**2, fitter.variances)
            shifts = (amplitudes - fits.amplitudes) @ marginal.follow.T
            matrices = matrices + fitter.shifts.motions(shifts)
        _bridge(matrices, is_matched)
        size = float(np.sqrt((amplitudes**2).sum(1).mean()))
        is_beyond = scene_changes or size > self._grids[-1].spacing.max()
        misses = joined["is_lost"] & is_matched, joined["has_structure"] & ~is_matched
        findings = {
            "no-scene": np.full(len(matrices), np.isinf(least)),
            "blank-frame": joined["is_blank"],
            "no-match": ~is_matched,
            "motion-too-large": examination.are_out_of_reach(
                *misses, size / source.grid.spacing.min(), is_beyond
            ),
            **examination.weaknesses(fits.scores, fits.overlaps),
        }
        choice = "Fitted to the movie's own mean"
        if self._bends:
            unit = self._request.space.length_name
            choice += f", by a shift and {len(modes)} modes, which add {size:.2g} {unit} on average"
            return _Found(modes, matrices, amplitudes, fits.scores, findings, f"{choice}.")
        return self._linear(
            modes.whole_matrices(matrices, amplitudes), fits.scores, findings, choice
        )

    def _by_ties(self, neighbours: drift.Neighbours, least: float) -> _Found:
        blocks = [(b, self._source.chosen(drift.frames_to_tie(b))) for b in self._source.blocks()]
        joined = self._run([partial(drift.tie_block, *block, neighbours) for block in blocks])
        pairs, own, count = joined["pairs"], joined["scores"], len(joined["is_blank"])
        weights = (own > least) * tie_weights(own)
        ties, scores = Ties(pairs[:, 0], pairs[:, 1], joined["matrices"], weights), np.zeros(count)
        np.maximum.at(scores, pairs, own[:, None])
        matrices = tied(count, ties, self._request.space.grid)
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
    """Give each frame that does not match the motion between the nearest that do."""
    if len(matched := np.flatnonzero(is_matched)):
        frames = np.arange(len(matrices))
        nearest = np.interp(frames, matched, np.arange(len(matched))).round().astype(int)
        shifts = [np.interp(frames, matched, each) for each in matrices[matched, :-1, -1].T]
        matrices[...] = matrices[matched[nearest]]
        if not np.ptp(matrices[:, :-1, :-1], axis=0).any():  # A mean of rotations is none.
            matrices[:, :-1, -1] = np.transpose(shifts)
