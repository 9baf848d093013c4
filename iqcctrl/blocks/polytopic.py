"""Time-varying matrices in a polytope."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np
from scipy.optimize import nnls

from .._arguments import Array, real_array, real_matrix
from .base import Block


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
    star_shaped = True

    def __init__(self, vertices: Iterable[Any]) -> None:
        if not isinstance(vertices, Iterable):
            raise TypeError(f"vertices must be a list of matrices, got {vertices!r}")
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
        points = self.vertices.reshape(len(self.vertices), -1).T
        points = points / (np.abs(points).max() or 1.0)
        target = np.r_[np.zeros(len(points)), 1.0]
        _, distance = nnls(np.vstack([points, np.ones(len(self.vertices))]), target)
        if distance < 1e-12:
            return np.zeros(self.shape)
        return self.vertices[0] + (self.vertices - self.vertices[0]).mean(axis=0)

    @property
    def width(self) -> float:
        return float(np.abs(self.vertices - self.vertices[0]).max())

    @property
    def extremes(self) -> list[Array]:
        return list(self.vertices)

    def scaled(self, factor: float, discrete: bool = False) -> Self:
        centre = self.centre
        return self._replace(vertices=centre + factor * (self.vertices - centre))
