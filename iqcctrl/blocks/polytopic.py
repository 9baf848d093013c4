"""Time-varying matrices in a polytope."""

from collections.abc import Iterable
from fractions import Fraction
from typing import Any, Self

import numpy as np
from scipy.optimize import nnls

from .._support.arguments import Array, real_array, real_matrix
from .base import Block

# The origin lies in the hull if it is this close to it, relative to the size of each entry.
_HULL_TOLERANCE = 1e-12
# An entry that varies by less than this fraction of the widest gets no unit of its own.
_NEGLIGIBLE = 1e-100


class Polytopic(Block):
    """A matrix that varies arbitrarily fast in the convex hull of `vertices`.

    Parameters
    ----------
    vertices : sequence of array_like
        Matrices of one shape, (outputs, inputs) of Δ.

    Examples
    --------
    >>> import iqcctrl as iqc
    >>> iqc.Polytopic([[[1, 0]], [[0, 1]]]).shape
    (1, 2)
    """

    memoryless = True
    linear = True
    star_shaped = True
    #: The vertices in rationals, if `scaled` had to round them.
    _unrounded: Array | None = None

    def __init__(self, vertices: Iterable[Any]) -> None:
        if not isinstance(vertices, Iterable):
            raise TypeError(f"vertices must be a list of matrices, got {vertices!r}")
        if isinstance(vertices, np.ndarray) and vertices.dtype == object:
            cells = vertices.ravel().tolist()  # A cell array of a MATLAB file is a row or a column.
            vertices = cells if all(np.ndim(cell) == 2 for cell in cells) else vertices
        matrices = [real_matrix(f"vertices[{i}]", vertex) for i, vertex in enumerate(vertices)]
        shapes = sorted({matrix.shape for matrix in matrices})
        if len(shapes) != 1 or not matrices[0].size:
            raise ValueError(
                f"vertices must be one or more matrices of the same shape, got shapes {shapes}"
            )
        self.vertices = real_array("vertices", matrices)
        self.shape = (shapes[0][0], shapes[0][1])

    @property
    def nominal(self) -> Array:
        # Unlike a rounded average, a vertex is certain to lie in the hull.
        return self.vertices[0]

    @property
    def centre(self) -> Array:
        """Zero if the hull holds it, and else the mean of the vertices."""
        points = self.vertices.reshape(len(self.vertices), -1).T
        points = points / np.maximum(
            np.abs(points).max(axis=1, keepdims=True), np.finfo(float).tiny
        )
        target = np.r_[np.zeros(len(points)), 1.0]
        _, distance = nnls(np.vstack([points, np.ones(len(self.vertices))]), target)
        if distance < _HULL_TOLERANCE:
            return np.zeros(self.shape)
        return self.vertices[0] + (self.vertices - self.vertices[0]).mean(axis=0)

    @property
    def width(self) -> float:
        return float(np.ptp(self.vertices, axis=0).max())

    @property
    def units(self) -> tuple[Array, Array]:
        def inverse(sizes: Array) -> Array:
            return 1 / np.where(sizes > _NEGLIGIBLE, sizes, 1)

        spread = np.ptp(self.vertices, axis=0) / (self.width or 1)
        inputs = inverse(spread.max(axis=0))
        return 1 / inverse((spread * inputs).max(axis=1)), inputs

    @property
    def extremes(self) -> list[Array]:
        return list(self.vertices)

    def scaled(self, factor: float, discrete: bool = False) -> Self:
        fractions = np.vectorize(Fraction, otypes=[object])
        centre = fractions(self.centre)
        grown = centre + Fraction(factor) * (fractions(self.vertices) - centre)
        return self._replace(vertices=grown.astype(float), _unrounded=grown)

    @property
    def hull(self) -> list[Array]:
        """Matrices whose hull holds the class and its nominal, with no rounding error."""
        return self.extremes if self._unrounded is None else [self.nominal, *self._unrounded]
