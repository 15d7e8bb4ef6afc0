"""A user's parts, in plain NumPy."""

import numpy as np

from napari_laglddmm import core


class Squares(core.Distance):
    """SSD, times a factor."""

    def __init__(self, factor=1.0):
        self.factor = factor

    def __call__(self, warped, level):
        weight, residual = self.factor * level.weight, warped - level.reference
        return (weight * residual**2).sum() / 2, weight * residual, lambda du: weight * du


class Charbonnier(core.Distance):
    """A smoothed absolute difference. It has no Hessian, and forgets the weight."""

    def __call__(self, warped, level):
        residual = warped - level.reference
        root = np.sqrt(residual**2 + 0.02**2)
        return root.sum(), residual / root


class Scaled(core.Regularizer):
    """A built-in regulariser, times a factor."""

    def __init__(self, name="diffusion", factor=1.0):
        self.part, self.factor = core.REGULARIZERS[name], factor

    def __call__(self, velocity, spacing):
        value, gradient, hessian = self.part(velocity, spacing)
        return self.factor * value, self.factor * gradient, lambda dv: self.factor * hessian(dv)


class TotalVariation(core.Regularizer):
    """Smoothed, and so not quadratic."""

    def __call__(self, velocity, spacing):
        value, gradient = 0.0, np.zeros_like(velocity)
        for axis, h in enumerate(spacing, 1):
            slopes = np.diff(velocity, axis=axis) / h
            root = np.sqrt(slopes**2 + 0.1**2)
            value += (root - 0.1).sum()
            gradient -= np.diff(slopes / root, axis=axis, prepend=0, append=0) / h
        return value, gradient


def returning(kind, function):
    """A part called Mine, which returns `function` of its first argument."""
    return type("Mine", (kind,), {"__call__": lambda self, point, _: function(point)})()
