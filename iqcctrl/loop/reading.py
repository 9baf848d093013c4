"""Numbers, arrays, linear systems and loops, read as diagrams."""

import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import control as ct
import numpy as np
import scipy.signal
import scipy.sparse

from .._support.arguments import exact_array, real, real_matrix
from ..lti.contour import Contour
from ..lti.notes import COPIES_OF_A_POLE
from ..lti.reading import Polynomials, as_system
from .building import built
from .diagram import Diagram
from .ordering import Cell

#: A list of coefficients for each entry of a matrix.
Table = list[list[list[Any]]]
_LINEAR = (ct.InputOutputSystem, scipy.signal.lti, scipy.signal.dlti)
# A pole may be on the stability boundary if it is this near, relative to its entry's largest pole.
_NEAR = 1e-6


class Drawable:
    """A model that can give its diagram: a `Loop`, which this module cannot import."""

    def _draw(self) -> Diagram:
        raise NotImplementedError


def is_operand(value: Any) -> bool:
    types = (Drawable, numbers.Number, np.ndarray, np.generic, list, tuple, *_LINEAR)
    return isinstance(value, types) or scipy.sparse.issparse(value)


def read(value: Any, name: str, closed: bool = False) -> Diagram:
    """Return `value` as a diagram, which may lack inputs or outputs only with `closed`."""
    if isinstance(value, Drawable):
        diagram = value._draw()
    elif isinstance(value, _LINEAR):
        diagram = _linear(value, name)
    elif not is_operand(value):
        raise TypeError(
            f"{name} must be a number, an array, a linear system or a Loop, got "
            f"{type(value).__name__}; make a block into a system with element(name, block)"
        )
    elif holds_models(value):
        diagram = _nested(value, name)
    else:
        diagram = built("constant", [], exact_array(value, real_matrix(name, value)))
    if 0 in diagram.shape and not closed:
        raise ValueError(
            f"{name} has no inputs or no outputs to connect; give a Loop's plant channels that no "
            "block takes, or draw the loop with element and feedback"
        )
    return diagram


def holds_models(value: Any) -> bool:
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list | tuple):
        return any(map(holds_models, value))
    return isinstance(value, (Drawable, *_LINEAR))


def _nested(rows: Any, name: str) -> Diagram:
    """Read rows of entries, which may be matrices themselves, as `numpy.block` does."""
    rows = rows.tolist() if isinstance(rows, np.ndarray) else rows
    if not isinstance(rows, list | tuple):
        return read(rows, name)
    if not all(isinstance(row, list | tuple | np.ndarray) for row in rows):
        rows = [rows]
    cells: list[Cell] = []
    top, widths = 0, set()
    for i, row in enumerate(rows):
        left, heights = 0, set()
        for j, entry in enumerate(row):
            height = width = 1
            if type(entry) not in (int, float) or entry:
                cells.append((top, left, cell := read(entry, f"{name}[{i}][{j}]")))
                height, width = cell.shape
            left += width
            heights.add(height)
        widths.add(left)
        if len(heights) != 1 or len(widths) != 1:
            raise ValueError(
                f"sizes do not match in row {i} of {name}: its entries need one height, and every "
                "row the same width"
            )
        top += heights.pop()
    return _block_matrix(cells, (top, widths.pop()))


def _block_matrix(cells: Sequence[Cell], shape: tuple[int, int]) -> Diagram:
    return built("matrix", [x for _, _, x in cells], [(i, j) for i, j, _ in cells], shape)


def _linear(model: Any, name: str) -> Diagram:
    if isinstance(model, ct.InputOutputSystem) and not isinstance(model, ct.LTI):
        raise TypeError(
            f"{name} is a nonlinear python-control system; describe it by a block, as in "
            'element("actuator", saturation())'
        )
    if isinstance(model, ct.TransferFunction) and _is_improper(model):
        if model.dt is None:
            raise ValueError(f"{name} has an unspecified timebase (dt=None); give it dt=0 or a dt")
        nums, dens = ([[list(x) for x in row] for row in table] for table in (model.num, model.den))
        diagram = transfer_matrix(nums, dens, model.dt, name)
        inputs, outputs = tuple(model.input_labels), tuple(model.output_labels)
        diagram = replace(diagram, input_labels=inputs, output_labels=outputs, cells=None)
    else:
        diagram = built("system", [], as_system(model, name), ())
    return replace(diagram, name=getattr(model, "name", None))


def _degree(coefficients: Any) -> int:
    return len(np.trim_zeros(np.ravel(coefficients), "f")) - 1


def _is_improper(model: ct.TransferFunction) -> bool:
    places = np.ndindex(model.noutputs, model.ninputs)
    return any(_degree(model.num[i][j]) > _degree(model.den[i][j]) for i, j in places)


def transfer_matrix(nums: Table, dens: Table, dt: float | bool, name: str) -> Diagram:
    """Realise the certain, proper entries together, so that they share poles; the rest singly.

    In a matrix, a zero entry with only certain coefficients has no poles. Both tables are changed.
    """
    shape, cells, denominators = (len(nums), len(nums[0])), [], []
    for i, j in np.ndindex(shape):
        num, den = nums[i][j], dens[i][j]
        is_certain = not holds_models([num, den])
        if is_certain:
            for label, coefficients in ("num", num), ("den", den):
                for coefficient in coefficients:
                    real(label, coefficient)
            if not any(den):
                raise ValueError("den is zero; give it a nonzero coefficient")
        if is_certain and not any(num) and shape != (1, 1):
            dens[i][j] = [1]
        denominators.append(dens[i][j])
        if not is_certain or _degree(num) > _degree(den):
            cells.append((i, j, _fraction(num, den, dt)))
            nums[i][j], dens[i][j] = [0], [1]
    has_own_poles = any(cell.states for *_, cell in cells)
    if len(cells) < shape[0] * shape[1]:
        cells.append((0, 0, built("system", [], as_system(Polynomials(nums, dens, dt), name), ())))
    whole = _block_matrix(cells, shape)
    return _with_pole_notes(whole, denominators, dt) if has_own_poles else whole


def _with_pole_notes(diagram: Diagram, dens: Sequence[Any], dt: float | bool) -> Diagram:
    """Note that entries may each have a copy of one pole. Add a doubt if two may be unstable."""

    def may_be_unstable(den: Any) -> bool:
        if holds_models(den):
            return True
        poles = np.roots(np.array(den, dtype=float))
        return Contour(bool(dt)).clearance(poles) <= _NEAR * np.abs(poles).max(initial=0.0)

    dynamic = [den for den in dens if len(den) > 1]
    if len(dynamic) < 2:
        return diagram
    diagram = replace(diagram, notes=(*diagram.notes, COPIES_OF_A_POLE.format("model")))
    if sum(map(may_be_unstable, dynamic)) < 2:
        return diagram
    doubt = "entries of a transfer matrix may share a pole, and each has its own copy of it; use ss"
    return replace(diagram, doubt=diagram.doubt or doubt)


def _fraction(num: Sequence[Any], den: Sequence[Any], dt: float | bool | None) -> Diagram:
    """Read one transfer function from its coefficients, in descending powers."""
    entries = []
    for name, coefficients in (("num", num), ("den", den)):
        entries += [read(entry, f"{name}[{i}]") for i, entry in enumerate(coefficients)]
        if any(entry.shape != (1, 1) or entry.states for entry in entries):
            raise ValueError(f"the entries of {name} must be numbers, certain or uncertain")
    return built("transfer_function", entries, len(num), dt)
