"""The builder of semidefinite programs: named variables, and linear matrix inequalities in them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._support.arguments import Array
from .affine import AffineMatrix, Variable, he
from .interior import Cones, Dense, Products, maximise_margin

if TYPE_CHECKING:
    import picos

# `maximise` keeps every scaled constraint above this fraction of the objective, so that the answer
# is strictly feasible and can pass the check.
_STRICTNESS = 1e-6
# Each sweep of Ruiz's equilibration halves the logarithm of the imbalance between rows.
_EQUILIBRATION_SWEEPS = 12


class Program:
    """Linear matrix inequalities in named variables, to solve or to export to PICOS.

    The entries of all variables are numbered as one vector y, in which y[0] is the number 1.

    Examples
    --------
    By the bounded real lemma, the square of the gain of 3 / (s + 1) is 9.

    >>> from iqcctrl.solvers.affine import ONE, he, signals, squares
    >>> x, w = signals(1, 1)
    >>> dx, z = -x + w, 3 * x
    >>> program = Program()
    >>> P, square = program.symmetric("P", 1), program.variable("square")
    >>> program.require_definite(squares(square, w) - squares(ONE, z) - he(x.T @ P @ dx))
    >>> typical = program.point({P: 10, square: 10})
    >>> y, feasible = program.maximise(2 - square / 10, typical, accuracy=1e-4)
    >>> feasible, round(square.at(y).item(), 2)
    (True, 9.0)
    """

    def __init__(self) -> None:
        #: The length of y.
        self.size = 1
        #: Hermitian matrices that have to be positive definite.
        self.matrices: list[AffineMatrix] = []
        #: Columns whose entries have to be nonnegative.
        self.columns: list[AffineMatrix] = []
        #: The name of each variable, its class in PICOS, and its unknowns.
        self._variables: list[tuple[str, str, Variable]] = []

    def _declare(self, name: str, picos_class: str, index: Array) -> Variable:
        variable = Variable(self.size + index)
        self.size += int(index.max(initial=-1)) + 1
        self._variables.append((name, picos_class, variable))
        return variable

    def variable(self, name: str, rows: int = 1, columns: int = 1) -> Variable:
        """Return a new real number, column or matrix."""
        return self._declare(name, "RealVariable", np.arange(rows * columns).reshape(rows, columns))

    def symmetric(self, name: str, size: int) -> Variable:
        """Return a new real symmetric matrix."""
        index, upper = np.zeros((size, size), dtype=int), ~np.tri(size, k=-1, dtype=bool)
        index[upper] = index.T[upper] = np.arange(size * (size + 1) // 2)
        return self._declare(name, "SymmetricVariable", index)

    def hermitian(self, name: str, size: int) -> AffineMatrix:
        """Return a new Hermitian matrix; the unknowns are its real plus its imaginary part."""
        index = np.arange(size * size).reshape(size, size)
        return he(self._declare(name, "HermitianVariable", index) * ((1 + 1j) / 2))

    def require_definite(self, matrix: AffineMatrix) -> None:
        """Add the constraint that a Hermitian matrix is positive definite."""
        if matrix.shape[0]:
            self.matrices.append(matrix)

    def require_nonnegative(self, column: AffineMatrix) -> None:
        """Add the constraint that each entry of a column is nonnegative."""
        if column.shape[0]:
            self.columns.append(column)

    def point(self, values: Mapping[Variable, Any], default: float = 0.0) -> Array:
        """Return the y in which variables have these values, and all others the default."""
        y = np.r_[1.0, np.full(self.size - 1, default)]
        for variable, value in values.items():
            y[variable.index] = value if np.ndim(value) != 1 else np.reshape(value, (-1, 1))
        return y

    def occurs(self) -> Array:
        """Return whether each unknown occurs in any constraint."""
        return np.any([each.norms(self.size) for each in self.matrices + self.columns], axis=0)

    def maximise(
        self,
        objective: AffineMatrix | None,
        typical: Array,
        accuracy: float,
        units: Array | None = None,
    ) -> tuple[Array, bool]:
        """Return the best y, and whether it is strictly feasible with a positive objective.

        The objective has to be about 1 at the optimum; with none, y is as far inside as can be.
        `typical` is a guess at y, by which the constraints are scaled and at which the solver
        starts. The unknowns are measured in `units`, by default 1.
        """
        units = np.ones(self.size) if units is None else units
        # `interior` maximises the least eigenvalue of all cones. With the constraints magnified
        # and the objective as one more cone, that eigenvalue is the objective.
        factor = 1.0 if objective is None else 1 / _STRICTNESS
        cones: list[Cones] = [_cone(matrix, typical, units, factor) for matrix in self.matrices]
        scalars = (column.coefficients(self.size)[:, 0] for column in self.columns)
        rows = np.vstack([np.zeros((0, self.size)), *scalars])
        sizes = np.abs(rows) @ np.abs(typical)
        rows *= factor / np.where(sizes > 0, sizes, np.abs(rows) @ units)[:, None]
        if objective is not None:
            rows = np.vstack([rows, objective.coefficients(self.size)[0]])
        if len(rows):
            cones.append(Dense((rows * units)[:, None, None]))
        solution = maximise_margin(cones, np.eye(1, self.size)[0], accuracy, typical / units)
        return solution.y * units, solution.margin > 0

    def to_picos(
        self, title: str, objective: AffineMatrix, normalised: AffineMatrix
    ) -> "picos.Problem":
        """Return the PICOS problem that maximises `objective`, with `normalised` held at 1."""
        import picos  # It is slow to import, and not needed by default.

        entries = []
        for name, picos_class, variable in self._variables:
            if variable.index.size:
                X = getattr(picos, picos_class)(name, variable.shape)
                entries.append((variable.index.ravel(order="F"), (X.real + X.imag).vec))

        def exported(matrix: AffineMatrix) -> Any:
            flat = matrix.coefficients(self.size).reshape(-1, self.size, order="F")
            total = picos.Constant(flat[:, :1])
            for index, vector in entries:
                if flat[:, index].any():  # A symmetric variable holds most unknowns twice.
                    total += picos.Constant(flat[:, index] / np.bincount(index)[index]) * vector
            return total.reshaped(matrix.shape)

        problem = picos.Problem(title)
        for matrix in self.matrices:
            problem.add_constraint(exported(matrix).hermitianized >> 0)
        for column in self.columns:
            problem.add_constraint(exported(column) >= 0)
        problem.add_constraint(exported(normalised).real == 1)
        problem.set_objective("max", exported(objective))
        problem.options.solver = "cvxopt"
        return problem


def _cone(matrix: AffineMatrix, typical: Array, units: Array, factor: float) -> Products:
    """Return `matrix` after a diagonal congruence that makes each row's largest term `factor`."""
    z, unknown, row, column, coefficient = matrix.rank_one_terms()
    y = typical if typical[unknown].any() else units
    magnitudes = (np.abs(z[row]).T * np.abs(coefficient * y[unknown])) @ np.abs(z[column])
    scale = np.ones(len(magnitudes))
    for _ in range(_EQUILIBRATION_SWEEPS):
        largest = (magnitudes * scale).max(axis=1) * scale
        scale /= np.sqrt(np.where(largest > 0, largest, 1))
    scale *= np.sqrt(factor)
    return Products(z * scale, unknown, row, column, coefficient * units[unknown])
