"""An inverted pendulum under a small neural network, with a limited torque.

The network is trained here, to imitate a linear regulator. Usage:
python examples/neural_pendulum.py [folder for the figure]
"""

import sys
from pathlib import Path

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import iqcctrl as iqc

STEP, LIMIT = 0.02, 0.7
A = np.array([[1, STEP], [0, 1 - STEP * 4 / 3]])
GRAVITY, TORQUE = np.array([[0], [20 * STEP]]), np.array([[0], [STEP / 0.0375]])


def trained(widths, seed=0, steps=300):
    """Return the weights and biases of tanh layers, fitted by gradient descent."""
    rng, sizes = np.random.default_rng(seed), [2, *widths, 1]
    K = ct.dlqr(A + GRAVITY @ [[1, 0]], TORQUE, np.diag([10, 0.1]), 1)[0]
    x = rng.uniform(-1, 1, (2, 200)) * [[0.6], [1.5]]
    shapes = list(zip(sizes[1:], sizes[:-1], strict=True))
    weights = [rng.normal(size=shape) * 0.3 / np.sqrt(shape[1]) for shape in shapes]
    biases = [rng.normal(size=(rows, 1)) * 0.05 for rows, _ in shapes]
    for _ in range(steps):
        layers = [x]
        for W, b in zip(weights[:-1], biases, strict=False):
            layers.append(np.tanh(W @ layers[-1] + b))
        error = (weights[-1] @ layers[-1] + biases[-1] + K @ x) * 0.05 / x.shape[1]
        for W, b, layer in reversed(list(zip(weights, biases, layers, strict=True))):
            earlier = W.T @ error * (1 - layer**2)
            W -= error @ layer.T
            b -= error.sum(axis=1, keepdims=True)
            error = earlier
    return weights, biases


def pendulum(controller):
    sensors = [[1, 0], [1, 0], [0, 1]]  # the sine's input, then the state
    plant = ct.ss(A, np.c_[GRAVITY, TORQUE], sensors, 0, STEP, states=["angle", "rate"])
    motor = iqc.element("motor", iqc.saturation(LIMIT))
    return iqc.feedback(iqc.Loop(plant, iqc.sine()) * motor, controller, sign=1)


def main(folder=".", widths=(8, 8), tol=1e-3):
    result = iqc.region_of_attraction(pendulum(iqc.network(*trained(widths))), tol=tol)
    print(result)
    figure = result.plot().figure
    Path(folder).mkdir(parents=True, exist_ok=True)
    figure.savefig(Path(folder, "neural_pendulum.png"), dpi=100)
    plt.close(figure)
    return result


if __name__ == "__main__":
    main(*sys.argv[1:2])
