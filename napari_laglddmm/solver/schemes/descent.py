"""The iterations on one level (the paper's section 3.2)."""

from collections.abc import Callable, Iterator, Sequence

from napari_laglddmm.numerics.objective import Evaluation
from napari_laglddmm.numerics.optimizers.gauss_newton import spectral
from napari_laglddmm.numerics.optimizers.lbfgs import CAUTIOUS, HURRIED, Lbfgs
from napari_laglddmm.numerics.optimizers.line_search import armijo
from napari_laglddmm.solver.schemes.base import Converged, Scheme
from napari_laglddmm.solver.schemes.safeguards import Safeguard

Admissible = Callable[[Evaluation], bool]
Step = Callable[[Evaluation, Admissible], Evaluation | None]
"""Returns a lower point that is admissible, or None if it finds none."""


def descend(
    point: Evaluation, step: Step, converged: Converged, limit: int, safeguards: Sequence[Safeguard]
) -> Iterator[tuple[int, Evaluation, str | None]]:
    """Yield each iteration's number and point, and with the last one the reason to stop."""

    def admissible(trial: Evaluation) -> bool:
        return all(safeguard.admits(trial) for safeguard in safeguards)

    def reviewed(point: Evaluation, reason: str | None) -> tuple[Evaluation, str | None]:
        for safeguard in safeguards:
            point, reason = safeguard.reviewed(point, reason, limit - iteration)
        return point, reason

    iteration = 0
    point, reason = reviewed(point, None)
    yield iteration, point, reason
    while reason is None:
        better = None if _is_matched_at_rest(point) else step(point, admissible)
        if better is None:
            reason = "no step lowers the objective"
        else:
            reason = "converged" if converged(point, better) else None
            iteration, point = iteration + 1, better
        if iteration >= limit:
            reason = reason or "iteration limit"
        point, reason = reviewed(point, reason)
        iteration += better is None and reason is None
        yield iteration, point, reason


def _is_matched_at_rest(point: Evaluation) -> bool:
    objective = point.objective
    at_rest = point.regularization == 0 and not (objective.landmarks or objective.extra_matches)
    return at_rest and objective.images.is_matched_by(point.transported.image)


def gauss_newton(
    preconditioner: str, start: Evaluation, scheme: Scheme, weakest_alpha: float
) -> Step:
    """Solve equation 3.7 inexactly by PCG, and search along the solution."""
    warm = bool(start.x.any())

    def step(point: Evaluation, admissible: Admissible) -> Evaluation | None:
        shift = scheme.preconditioner_shift(point.objective, weakest_alpha)
        direction, _ = scheme.newton_system(point, shift, warm).solve(preconditioner)
        return armijo(point.objective, point, direction, admissible)

    return step


def lbfgs(start: Evaluation, scheme: Scheme, weakest_alpha: float) -> Step:
    """Search along the L-BFGS direction, built on the spectral preconditioner."""
    objective, x = start.objective, start.x
    shift = scheme.preconditioner_shift(objective, weakest_alpha)
    pace = HURRIED if objective.is_hurried else CAUTIOUS
    memory = Lbfgs(spectral(objective, shift), objective.largest_move, pace)

    def step(point: Evaluation, admissible: Admissible) -> Evaluation | None:
        nonlocal objective, x
        if point.objective is not objective or point.x is not x:
            memory.forget_last_point()  # A safeguard changed the point or the objective.
        objective, direction = point.objective, memory.direction(point)
        point.forget_images()
        better = armijo(objective, point, direction, admissible)
        if better is None and memory.restart():
            better = armijo(objective, point, memory.direction(point), admissible)
        x = (better or point).x
        return better

    return step
