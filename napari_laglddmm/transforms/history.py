"""The figures of one iteration."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class IterationRecord:
    """One entry of a result's history.

    Level 0 is the pre-alignment; the flow's levels count from 1, the coarsest. `shape` is the
    level's grid, on which the Jacobian's range and the folds are taken. The last record of a
    level has a `stop_reason`.
    """

    level: int
    iteration: int
    shape: tuple[int, ...]
    objective: float
    distance: float
    regularization: float
    alpha: float
    time_steps: int
    jacobian_min: float
    jacobian_max: float
    folds: int
    seconds: float
    stop_reason: str | None = None


History = tuple[IterationRecord, ...]


def extended(history: History, record: IterationRecord) -> History:
    """Append `record`, or let it replace the same iteration, now known to be the level's last."""
    repeated = history and (history[-1].level, history[-1].iteration) == (
        record.level,
        record.iteration,
    )
    return (*(history[:-1] if repeated else history), record)
