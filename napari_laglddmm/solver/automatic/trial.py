"""A quick run with the default settings, on the coarse levels alone."""

from napari_laglddmm.errors import InputError
from napari_laglddmm.job_context import Checkpoint
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.agreement.measure import SCALES, is_borne_out
from napari_laglddmm.solver.alignment.initial import InitialAlignment
from napari_laglddmm.solver.alignment.search import CLOSE_POSE, REACH, SAME
from napari_laglddmm.solver.automatic.ladder import ladder_for
from napari_laglddmm.solver.multilevel import solve
from napari_laglddmm.solver.plan import make_plan
from napari_laglddmm.solver.prepared import SMALL_CELLS, PreparedPair
from napari_laglddmm.transforms.maps import FlowMap

_ITERATIONS = 20


def trial_flow(
    pair: PreparedPair, alignment: InitialAlignment, distances: list[str], checkpoint: Checkpoint
) -> FlowMap | None:
    """Return the finest flow of such a run that is borne out."""
    if (key := repr((alignment.matrix.tolist(), distances))) in pair.trials:
        return pair.trials[key]
    plan = make_plan(pair, Settings(max_iterations=_ITERATIONS), alignment, distances)
    last = max(sum(level.image.size <= SMALL_CELLS for level in plan.levels), 1)
    for state in solve(plan, ladder := ladder_for(pair, plan, checkpoint), checkpoint):
        if state.record.stop_reason and state.record.level == last:
            break
    return pair.trials.setdefault(key, ladder.supported)


def tested_start(
    pair: PreparedPair, alignment: InitialAlignment, distances: list[str], checkpoint: Checkpoint
) -> InitialAlignment:
    """Drop a loose pre-alignment within the flow's reach, if the flow does better without it.

    An affine map may fit one part of a strongly bent image, and pull the rest away.
    """
    found, is_loose = alignment.candidates, (alignment.score or 0) < CLOSE_POSE
    if not (found and is_loose and alignment.is_within(REACH)) or alignment.is_within(SAME):
        return alignment
    overlays = found.pair.overlays(alignment.matrix, SCALES[found.pair.ndim])
    starts, reached = (alignment, alignment.unmoved()), []
    for start in starts:
        try:
            flow = trial_flow(pair, start, distances, checkpoint)
        except InputError:  # As they were given, the images do not overlap.
            return alignment
        reached.append([overlay.agreement(start.matrix, flow) for overlay in overlays])
    return starts[is_borne_out(*reached)]
