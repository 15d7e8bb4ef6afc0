"""Every setting, with its help text and range. The form, the flags and the JSON derive from it."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    PlainSerializer,
    ValidationError,
    WrapValidator,
    field_validator,
    model_validator,
)

from napari_laglddmm.errors import InputError
from napari_laglddmm.numerics.distances import DISTANCES
from napari_laglddmm.numerics.flow import LARGEST_VELOCITY_CELL, MOST_TIME_STEPS
from napari_laglddmm.numerics.regularizers import INCOMPRESSIBLE, REGULARIZERS
from napari_laglddmm.part_settings import is_own, stored, validated
from napari_laglddmm.presets import PRESETS

Auto = Literal["auto"]
_NEWER = {"motion", "along"}
if TYPE_CHECKING:
    DistanceName = Any
    RegularizerName = Any
else:
    _OR_OWN = WrapValidator(validated), PlainSerializer(stored)
    DistanceName = Annotated[Literal[("auto", *DISTANCES)], *_OR_OWN]
    RegularizerName = Annotated[Literal[(*REGULARIZERS, INCOMPRESSIBLE)], *_OR_OWN]


class Settings(BaseModel):
    """The settings of a registration: frozen, and checked when made.

    The manual's page on Python has a table of them. `distance` and `regularizer` take a name, or a
    `core.Distance` or `core.Regularizer` of your own.

    Examples
    --------
    >>> Settings(regularizer="curvature", alpha=0.1).alpha
    0.1
    >>> Settings.from_preset("accurate", time_intervals=2).time_intervals
    2
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    model: Literal["intensity", "mass"] = Field(
        default="intensity",
        title="Model",
        description="What the motion keeps. intensity: each point's brightness (MRI, CT, "
        "microscopy). mass: the total, so that squeezed regions get brighter (PET).",
    )
    motion: Literal["deformable", "translation", "rigid", "affine"] = Field(
        default="deformable",
        title="Motion",
        description="What may move. deformable bends the template. The others give one matrix: a "
        "shift, a shift with a rotation, or those with a stretch and a shear.",
    )
    along: Annotated[int, Field(ge=0, le=2)] | Literal["any"] = Field(
        default="any",
        title="Along axis",
        description="Move only along this array axis of the reference, counted from 0, as "
        "echo-planar distortion does.",
    )
    regularizer: RegularizerName = Field(
        default="diffusion",
        title="Regulariser",
        description="What counts as rough motion. diffusion resists stretching, curvature "
        "resists bending. incompressible is diffusion that keeps every volume, to 3%.",
    )
    alpha: Annotated[float, Field(ge=1e-9, le=1e12)] | Auto = Field(
        default="auto",
        title="Alpha",
        description="Stiffness. Larger is smoother; smaller matches more closely and may fold. "
        "auto follows the motion that the images bear out, within the Jacobian's bound.",
    )
    time_intervals: Annotated[int, Field(ge=0, le=16)] = Field(
        default=0,
        title="Time intervals",
        description="0 keeps the velocity constant in time. More lets it change on the way, "
        "which helps very large motion (the paper's nt).",
    )
    time_steps: Annotated[int, Field(ge=1, le=MOST_TIME_STEPS)] | Auto = Field(
        default="auto",
        title="Time steps",
        description="Runge-Kutta steps along each path. Too few, and the map cannot be undone. "
        "auto keeps there and back within 0.1 voxel.",
    )
    distance: DistanceName = Field(
        default="auto",
        title="Distance",
        description="How the images are compared: "
        + ", ".join(f"{name} ({title})" for name, (_, title) in DISTANCES.items())
        + ". auto takes lncc for one contrast, and ssd for binary shapes and in the mass model. "
        "Otherwise it tries lncc, mi and ngf on coarse levels.",
    )
    prealign: Literal["auto", "none", "translation", "rigid", "affine"] = Field(
        default="auto",
        title="Pre-alignment",
        description="The motion of the whole image that is found before it is bent. auto is "
        "affine; in the mass model it is rigid, and only where the images are plainly apart. "
        "It keeps to any limit on the motion.",
    )
    mirror: bool = Field(
        default=False,
        title="May be mirrored",
        description="Let the pre-alignment flip the template, as for a section that lies face "
        "down. Leave it off for brains and bodies: a flip swaps left and right.",
    )
    jacobian_bound: Annotated[float, Field(ge=1.01, le=1e4)] = Field(
        default=12.0,
        title="Jacobian bound",
        description="With automatic alpha, no region grows or shrinks by more than this factor.",
    )
    landmark_weight: Annotated[float, Field(ge=0, le=1e4)] = Field(
        default=1.0,
        title="Landmark weight",
        description="How hard landmark pairs pull. At 0 they only start the pre-alignment.",
    )
    levels: Annotated[int, Field(ge=1, le=16)] | Auto = Field(
        default="auto",
        title="Levels",
        description="How many resolutions to pass through, coarse to fine. Small images may "
        "have fewer.",
    )
    max_iterations: Annotated[int, Field(ge=1, le=10_000)] = Field(
        default=70,
        title="Iterations",
        description="The most iterations on a level. Large levels get fewer, except in the "
        "paper scheme.",
    )
    tolerance: Annotated[float, Field(ge=0, le=1)] = Field(
        default=1e-3,
        title="Tolerance",
        description="A level ends when an iteration gains less than this share of the objective.",
    )
    velocity_shrink: Annotated[int, Field(ge=1, le=LARGEST_VELOCITY_CELL)] = Field(
        default=2,
        title="Velocity cell",
        description="The size of the finest velocity cell, in voxels. Larger is smoother and "
        "faster. Automatic alpha takes a larger one where the images do not bear this one out.",
    )
    time_smoothness: Annotated[float, Field(ge=0, le=1e6)] = Field(
        default=0.0,
        title="Time smoothness",
        description="How much change of the velocity in time is resisted, relative to alpha.",
    )
    padding: Annotated[float, Field(ge=0, le=2)] = Field(
        default=0.0,
        title="Padding",
        description="How far the velocity reaches beyond the reference, as a share of its "
        "shortest side.",
    )
    optimizer: Literal["auto", "gauss-newton", "lbfgs"] = Field(
        default="auto",
        title="Optimiser",
        description="The descent method. auto is lbfgs, unless the preconditioner rules it out.",
    )
    preconditioner: Literal["spectral", "none", "jacobi", "gauss-seidel", "direct"] = Field(
        default="spectral",
        title="Preconditioner",
        description="How Gauss-Newton solves its linear system. jacobi, gauss-seidel and direct "
        "are for small images.",
    )
    image_model: Literal["quadratic", "linear", "spline"] = Field(
        default="quadratic",
        title="Image model",
        description="How the solver reads between voxels. spline is the paper's smoothing "
        "cubic spline.",
    )
    spline_smoothing: Annotated[float, Field(ge=0, le=1e4)] = Field(
        default=0.1,
        title="Spline smoothing",
        description="How much the spline image model smooths (the paper's theta).",
    )
    normalize: bool = Field(
        default=True,
        title="Normalise",
        description="Scale intensities and lengths so that alpha means the same for every "
        "image. Off, the paper's numbers can be typed as printed.",
    )
    scheme: Literal["robust", "paper"] = Field(
        default="robust",
        title="Scheme",
        description="paper uses the paper's grids, image border, particles and stopping rules.",
    )
    precision: Literal["float32", "float64"] = Field(
        default="float32", title="Precision", description="The solver's floating-point type."
    )
    memory_gb: Annotated[float, Field(ge=1e-3, le=1e4)] = Field(
        default=4.0,
        title="Memory (GB)",
        description="The solver's memory budget. Larger images are registered at the finest "
        "resolution that fits.",
    )
    blockwise: bool = Field(
        default=False,
        title="Refine in blocks",
        description="Where the images exceed the memory budget, add the full-resolution detail "
        "block by block.",
    )

    def __init__(self, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise InputError(_explain(error, values)) from None

    @classmethod
    def from_preset(cls, preset: str = "default", /, **overrides: Any) -> Self:
        """Return a preset's settings, changed by `overrides`."""
        if preset not in PRESETS:
            raise InputError(f"There is no preset {preset!r}. Choose from {', '.join(PRESETS)}.")
        return cls(**{**PRESETS[preset], **overrides})

    def replace(self, **changes: Any) -> Self:
        """Return a checked copy with some settings changed."""
        return type(self)(**{**dict(self), **changes})

    @field_validator("along", mode="before")
    @classmethod
    def _any_for_none(cls, axis: Any) -> Any:
        if isinstance(axis, bool):
            raise ValueError("along takes the number of an axis, not True or False.")
        return "any" if axis is None else axis

    @model_validator(mode="after")
    def _check_combinations(self) -> Self:
        is_unscaled = is_own(self.distance) or self.distance in ("auto", "ssd", "ncc")
        if not self.normalize and not is_unscaled:
            raise ValueError(f"distance={self.distance!r} needs normalize=True.")
        if self.optimizer == "lbfgs" and self.preconditioner != "spectral":
            raise ValueError(
                f"preconditioner={self.preconditioner!r} needs optimizer='gauss-newton'."
            )
        return self


def chosen_settings(
    settings: Settings | None, preset: str | None, overrides: dict[str, Any]
) -> Settings:
    """Return `settings` or a preset, changed by `overrides`."""
    if settings is None:
        chosen = Settings.from_preset(preset or "default", **overrides)
    elif preset is not None or not isinstance(settings, Settings):
        raise InputError("Give either settings=Settings(...) or preset='name'.")
    else:
        chosen = settings.replace(**overrides)
    for name, part in own_parts(chosen).items():
        if isinstance(part, str):
            raise InputError(
                f"These settings only name their {name}, {part!r}: a file holds no code. Pass the "
                f"object as {name}=, or choose one of ours."
            )
    return chosen


def newer_settings(settings: Settings) -> dict[str, Any]:
    """Return those that are set to a value which release 0.2.0 does not know."""
    chosen = {name: getattr(settings, name) for name in _NEWER}
    chosen = {n: v for n, v in chosen.items() if v != Settings.model_fields[n].default}
    is_new = settings.regularizer == INCOMPRESSIBLE
    return chosen | own_parts(settings) | ({"regularizer": INCOMPRESSIBLE} if is_new else {})


def stored_settings(settings: Settings) -> dict[str, Any]:
    """Return them as JSON values. Newer ones stand only if set, so older releases read the rest."""
    return settings.model_dump(exclude=_NEWER - newer_settings(settings).keys())


def own_parts(settings: Settings) -> dict[str, Any]:
    """Return the user's own distance and regulariser, or the names that a file has for them."""
    parts = {"distance": settings.distance, "regularizer": settings.regularizer}
    return {name: part for name, part in parts.items() if is_own(part)}


@dataclass(frozen=True)
class Option:
    """One setting, as a form or a command line needs to know it."""

    name: str
    title: str
    help: str
    kind: str
    """"choice", or a JSON type: "number", "integer" or "boolean"."""
    words: tuple[str, ...]
    """The choices, or the word allowed beside a number."""
    low: float
    high: float

    @property
    def allowed(self) -> str:
        number = f"from {self.low:g} to {self.high:g}"
        kinds = {
            "number": f"a number {number}",
            "integer": f"a whole number {number}",
            "boolean": "true or false",
        }
        return " or ".join(filter(None, [kinds.get(self.kind), *map(repr, self.words)]))


@cache
def options() -> Mapping[str, Option]:
    """Describe every setting."""
    described = {}
    for name, field in Settings.model_json_schema()["properties"].items():
        first, *others = field.get("anyOf", [field])
        described[name] = Option(
            name=name,
            title=field["title"],
            help=field["description"],
            kind="choice" if "enum" in first else first["type"],
            words=(*first.get("enum", ()), *(other["const"] for other in others)),
            low=first.get("minimum", 0),
            high=first.get("maximum", 0),
        )
    return described


def _explain(error: ValidationError, values: dict[str, Any]) -> str:
    first = error.errors()[0]
    if first["type"] == "value_error":
        return first["msg"].removeprefix("Value error, ")
    name, known = str(first["loc"][0]), options()
    if name in known:
        return f"{name} must be {known[name].allowed}, not {values[name]!r}."
    similar = difflib.get_close_matches(name, known, n=1)
    advice = f"Did you mean {similar[0]!r}?" if similar else f"Choose from {', '.join(known)}."
    return f"There is no setting {name!r}. {advice}"
