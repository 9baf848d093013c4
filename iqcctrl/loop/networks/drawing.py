"""From layers to a diagram of ``N(y) - N(0)`` for the network N, with exact linear layers."""

import math
from collections.abc import Sequence
from dataclasses import replace

from flint import arb, arb_mat, fmpq, fmpq_mat

from ..._support.arguments import Array
from ..._support.precision import bits
from ...blocks import Hardtanh, Saturation
from ...blocks.activations import Activation
from ...blocks.known import BITS, Known, above
from ..diagram import Diagram, DiagramBuilder, Row, combined
from ..uncertainty import Uncertainty
from .layers import Activated, ReadNetwork


def drawn(model: ReadNetwork) -> Diagram:
    """Return the diagram, with each neuron about an enclosure of its operating point for y = 0."""
    builder = DiagramBuilder(len(model.layers.inputs))
    # Each signal is its value at y = 0, plus a row of weights on y and on the blocks' outputs.
    rows, at_zero = list(builder.inputs), [arb(0)] * len(builder.inputs)
    with bits(BITS):
        for layer in model.layers.listed:
            reads = layer.reads.tolist()
            if isinstance(layer, Activated):
                points = [at_zero[i] for i in reads]
                block = _about(layer.function, points)
                rows += builder.add(Uncertainty(None, block), [rows[i] for i in reads], len(reads))
                at_zero += [layer.function._value(0, point) for point in points]
                continue
            gains, (bias,) = _exact(layer.gains), _exact(layer.bias[None])
            if layer.dense:
                rows += _product(gains, [rows[i] for i in reads])
                column = arb_mat(len(reads), 1, [at_zero[i] for i in reads])
                sums = (arb_mat(fmpq_mat(gains)) * column).entries()
            else:
                terms = [list(zip(*each, strict=True)) for each in zip(gains, reads, strict=True)]
                rows += [combined((gain, rows[i]) for gain, i in pairs) for pairs in terms]
                sums = [sum((at_zero[i] * gain for gain, i in pairs), arb(0)) for pairs in terms]
            at_zero += [total + arb(b) for total, b in zip(sums, bias, strict=True)]
    return replace(builder.finish(rows[i] for i in model.outputs), notes=tuple(model.layers.notes))


def _exact(matrix: Array) -> list[list[fmpq]]:
    return [[fmpq(*x.as_integer_ratio()) for x in line] for line in matrix.tolist()]


def _product(gains: list[list[fmpq]], signals: Sequence[Row]) -> list[Row]:
    if all(len(signal) <= 1 for signal in signals):
        return [combined(zip(line, signals, strict=True)) for line in gains]
    # After another linear layer the work is cubic, so FLINT does it.
    variables = sorted(set().union(*signals))
    product = fmpq_mat(gains) * fmpq_mat([[row.get(v, 0) for v in variables] for row in signals])
    return [{v: x for v, x in zip(variables, line, strict=True) if x} for line in product.tolist()]


def _about(function: Activation, points: list[arb]) -> Known:
    """Return the block of a layer whose neurons have these inputs at y = 0."""
    offsets = [float(point) for point in points]
    radius = max(above(abs(point - offset)) for point, offset in zip(points, offsets, strict=True))
    if not all(map(math.isfinite, (*offsets, radius))):
        raise ValueError("weights and biases take a neuron beyond the range of floats; scale them")
    centred = not any(offsets) and not radius
    if centred and isinstance(function, Hardtanh) and function.low < 0 < function.high:
        # A saturation is the same function, and has a further inequality for regions.
        return Saturation([(function.low, function.high)] * len(points))
    arguments = function.arguments()
    arguments.update(size=len(points), offsets=offsets if any(offsets) else None, doubt=radius)
    return type(function)(**arguments)
