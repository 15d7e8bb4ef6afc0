"""Which choices do not go together."""

from napari_laglddmm.numerics.regularizers import INCOMPRESSIBLE
from napari_laglddmm.settings import Settings
from napari_laglddmm.solver.alignment.initial import MOTIONS
from napari_laglddmm.solver.inputs import Inputs

_VOLUMES, _LINEAR = f"regularizer={INCOMPRESSIBLE!r}", {f"motion={kind!r}" for kind in MOTIONS}
_STRETCHES = {"motion='affine'", "prealign='affine'"}
_WHOLE_IMAGE = _LINEAR | {f"prealign={kind!r}" for kind in MOTIONS} | {"mirror"}
# A choice, those that it does not go with, and why.
_CONFLICTS = (
    ("within", _WHOLE_IMAGE, "nothing outside the mask may move. Register first, and pass initial"),
    (_VOLUMES, {"within", "along", "keep_rigid"}, "the volume could not be kept beside that limit"),
    (_VOLUMES, _STRETCHES, "an affine map changes the volume"),
    ("keep_rigid", _STRETCHES, "an affine map changes every shape"),
    ("along", {"motion='rigid'", "mirror"}, "a rotation or a flip moves along two axes"),
    ("motion='translation'", {"prealign='rigid'", "prealign='affine'", "mirror"}, "it only shifts"),
    ("motion='rigid'", {"prealign='affine'"}, "it does not stretch"),
    ("blockwise", {*_LINEAR, "within", "along", "keep_rigid", _VOLUMES}, "blocks bend freely"),
    ("blockwise", {"extra_pairs"}, "blocks are refined on the main pair alone"),
)


def conflict(inputs: Inputs, settings: Settings) -> str | None:
    """Name two choices that contradict each other, if there are such, and say why."""
    chosen = {f"{n}={getattr(settings, n)!r}" for n in ("motion", "prealign", "regularizer")}
    chosen |= {name for name in ("within", "keep_rigid") if getattr(inputs, name) is not None}
    chosen |= {name for name in ("mirror", "blockwise") if getattr(settings, name)}
    chosen |= {*["along"] * (settings.along != "any"), *["extra_pairs"] * bool(inputs.extra_pairs)}
    for name, others, reason in _CONFLICTS:
        if name in chosen and chosen & others:
            return f"{name} does not go with {min(chosen & others)}: {reason}."
    return None
