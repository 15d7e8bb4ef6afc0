"""The paper's 2D and PET cases beside the authors' code, and its preconditioner study."""

from functools import partial
from typing import Any

from common import PICTURES, data_folder, print_header, print_row, span, timed
from matplotlib.figure import Figure

from napari_laglddmm import Settings, read_image, register
from napari_laglddmm.numerics.optimizers.gauss_newton import NewtonSystem
from napari_laglddmm.solver.automatic.ladder import ladder_for
from napari_laglddmm.solver.inputs import Inputs
from napari_laglddmm.solver.level_objective import build_objective
from napari_laglddmm.solver.multilevel import solve
from napari_laglddmm.solver.plan import align, make_plan
from napari_laglddmm.solver.preparation import prepare
from napari_laglddmm.solver.schemes.paper import DAMPING

# The last two figures are the objective and the seconds of the authors' code, in Octave 7.3 on 2
# cores. They were measured once, and are not run here.
CASES = [
    ("c_shape", {}, 596.4, 52),
    ("c_shape", {"time_intervals": 2, "alpha": 100}, 103.4, 101),
    ("gaussian", {}, 3710, 18),
    ("gaussian", {"time_intervals": 1}, 3643, 31),
    ("pet", {}, 58150, 236),
]


def pair(name: str) -> list[Any]:
    return [
        read_image(data_folder() / "paper" / f"{name}_{role}.mha")
        for role in ("template", "reference")
    ]


def table() -> None:
    print_header(
        "Preset",
        "nt",
        "Objective",
        "Authors'",
        "Ratio",
        "Iterations",
        "Jacobian",
        "Folds",
        "Whole call",
        "Solver",
        "Authors'",
        "Speed-up",
    )
    for name, options, objective, seconds in CASES:
        preset = f"paper-{name.replace('_', '-')}"
        run = partial(register, *pair(name), preset=preset, **options)
        run()
        runs = [timed(run) for _ in range(5)]
        result, ours = sorted(runs, key=lambda each: each[1])[2]
        iterations = ", ".join(
            str(record.iteration) for record in result.history if record.stop_reason
        )
        match = [
            f"{result.objective:.5g}",
            objective,
            f"{result.objective / objective:.3f}",
            iterations,
        ]
        # The authors' code has no verdict, so it is set beside the solver alone.
        solver = result.history[-1].seconds
        speed = [f"{ours:.2f} s", f"{solver:.2f} s", f"{seconds} s", f"{seconds / solver:.0f}"]
        print_row(
            [
                preset,
                result.settings.time_intervals,
                *match,
                span(result.jacobian.data),
                result.folds,
                *speed,
            ]
        )


def preconditioner_study() -> None:
    """Solve the first and the last Gauss-Newton system of the coarsest C-shape level."""
    figure = Figure(figsize=(8, 6), layout="constrained")
    panels = figure.subplots(2, 2, sharex=True, sharey=True)
    for column, (intervals, alpha) in enumerate([(0, 400.0), (2, 100.0)]):
        settings = Settings.from_preset(
            "paper-c-shape", time_intervals=intervals, alpha=alpha, precision="float64"
        )
        images = prepare(Inputs(*pair("c_shape")), settings)
        plan = make_plan(images, settings, align(images, settings, lambda: None), ["ssd"])
        states = []
        for state in solve(plan, ladder_for(images, plan, lambda: None), lambda: None):
            states.append(state)
            if state.record.stop_reason:
                break
        for row, (when, state) in enumerate([("first", states[0]), ("last", states[-1])]):
            velocity = state.flow.velocity
            objective = build_objective(images, plan, plan.levels[0], state.flow)
            system = NewtonSystem(
                objective(objective.basis.coefficients(velocity)), DAMPING, DAMPING
            )
            for name in ("none", "jacobi", "gauss-seidel", "spectral"):
                panels[row, column].semilogy(system.solve(name, 1e-10, 250)[1], label=name)
            panels[row, column].set_title(f"nt = {intervals}, {when} iteration")
    panels[0, 0].legend()
    figure.supxlabel("PCG iteration")
    figure.supylabel("relative residual")
    figure.savefig(PICTURES / "preconditioners.png", dpi=90)


if __name__ == "__main__":
    table()
    preconditioner_study()
