"""Seeded families of problems of any size."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

import mmjax as mm

from .documents import Terms

_LAYERS, _REACH, _OUTPUT_LOAD, _MEAN_SIZE = 20, 3, 10.0, 2.0


def sparse_posynomial(size: int) -> Terms:
    """x and 1/x for each variable, then five terms a variable with three random variables each."""
    random, count = np.random.default_rng(0), 5 * size
    places = np.repeat(np.arange(count), 3), random.integers(size, size=3 * count)
    coupled = sp.csr_array((random.uniform(-1, 1, 3 * count), places), shape=(count, size))
    exponents = sp.vstack([sp.eye_array(size), -sp.eye_array(size), coupled], format="csr")
    coefficients = random.uniform(0.5, 1.5, 7 * size)
    rows = np.zeros(7 * size, int)
    return Terms(coefficients, exponents, rows, 0, np.zeros(size), np.full(size, np.inf))


class Circuit(NamedTuple):
    """Gate sizing, after Boyd, Kim, Patil and Horowitz: the least delay within a limit on area.

    The variables are the circuit's delay, each gate's size, and the time at which each settles.
    A gate's delay is `resistance * (1 + load / size)`, and the gates that it drives load it.
    """

    sources: np.ndarray  # the gates at the two ends of each wire
    targets: np.ndarray
    width: int  # gates in each layer
    resistance: np.ndarray
    capacitance: np.ndarray  # of an input, for each unit of size
    wire_load: np.ndarray
    area: np.ndarray  # as a share of the limit, for each unit of size


def random_circuit(num_variables: int) -> Circuit:
    """Layers of two-input gates, each fed by the one before it and by a neighbour of that one."""
    random, width = np.random.default_rng(0), max(num_variables // (2 * _LAYERS), 2)
    gates = width * _LAYERS
    targets = np.arange(width, gates)
    layers, places = np.divmod(targets, width)
    shifts = random.integers(1, _REACH + 1, len(targets)) * random.choice([-1, 1], len(targets))
    neighbours = np.where((places + shifts) % width == places + shifts, shifts, -shifts) + places
    second = (layers - 1) * width + np.clip(neighbours, 0, width - 1)
    wires = np.unique([np.r_[targets - width, second], np.r_[targets, targets]], axis=1)
    resistance, capacitance, wire_load, area = random.uniform(0.5, 1.5, (4, gates))
    wire_load[-width:] += _OUTPUT_LOAD
    area /= _MEAN_SIZE * area.sum()
    return Circuit(*wires, width, resistance, capacitance, wire_load, area)


def circuit_problem(circuit: Circuit) -> mm.Problem:
    """The model as a user would write it."""
    gates, width = len(circuit.area), circuit.width
    total, size = mm.Variable("total"), mm.Variable("size", shape=gates, lower=1)
    settled = mm.Variable("settled", shape=gates)
    delay = circuit.resistance * (1 + (_fan_out(circuit) @ size + circuit.wire_load) / size)
    constraints = [
        circuit.area @ size <= 1,
        delay[:width] <= settled[:width],
        settled[circuit.sources] + delay[circuit.targets] <= settled[circuit.targets],
        settled[-width:] <= total,
    ]
    return mm.Problem(total, constraints)


def circuit_terms(circuit: Circuit) -> Terms:
    """The same model, with its variables and constraints in the same order, made without mmjax."""
    gates, width, wires = len(circuit.area), circuit.width, len(circuit.sources)
    variables = sp.eye_array(1 + 2 * gates, format="csr")
    total, size, settled = variables[[0]], variables[1 : 1 + gates], variables[1 + gates :]
    timed = np.r_[np.arange(width), circuit.targets]  # the gate of each timing constraint
    timing_rows = 2 + np.arange(len(timed))
    output_rows = 2 + len(timed) + np.arange(width)
    resistance, loads = circuit.resistance[timed], _fan_out(circuit)[timed].tocoo()
    blocks = [  # coefficients, exponents, rows
        (1.0, total, [0]),
        (circuit.area, size, np.ones(gates, int)),
        (-1.0, 0 * total, [1]),
        (resistance, 0 * size[timed], timing_rows),
        (resistance * circuit.wire_load[timed], -size[timed], timing_rows),
        (
            resistance[loads.row] * loads.data,
            size[loads.col] - size[timed[loads.row]],
            timing_rows[loads.row],
        ),
        (1.0, settled[circuit.sources], timing_rows[-wires:]),
        (-1.0, settled[timed], timing_rows),
        (1.0, settled[-width:], output_rows),
        (-1.0, total[np.zeros(width, int)], output_rows),
    ]
    coefficients = np.concatenate([np.broadcast_to(part, len(rows)) for part, _, rows in blocks])
    exponents = sp.vstack([part for _, part, _ in blocks], format="csr")
    exponents.eliminate_zeros()
    rows = np.concatenate([part for _, _, part in blocks])
    order = np.argsort(rows, kind="stable")
    lower = np.r_[0.0, np.ones(gates), np.zeros(gates)]
    upper = np.full(len(lower), np.inf)
    return Terms(coefficients[order], exponents[order], rows[order], rows.max(), lower, upper)


def _fan_out(circuit: Circuit) -> sp.csr_array:
    """The load on each gate, as a linear map of the sizes."""
    entries = circuit.capacitance[circuit.targets], (circuit.sources, circuit.targets)
    return sp.csr_array(entries, shape=(len(circuit.area),) * 2)


def least_squares(rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """A Gaussian matrix, and its noisy image of a point that is half zeros."""
    random = np.random.default_rng(0)
    matrix = random.normal(size=(rows, columns)) / np.sqrt(rows)
    planted = np.maximum(random.normal(size=columns), 0)
    return matrix, matrix @ planted + 0.1 * random.normal(size=rows)


def small_qps(batch: int, size: int) -> tuple[np.ndarray, ...]:
    """Q, c, A and b of strictly convex, feasible QPs with `size / 2` dense inequalities."""
    random = np.random.default_rng(0)
    roots = random.normal(size=(batch, size, size))
    Q = roots @ roots.mT / size + 0.1 * np.eye(size)
    A = random.normal(size=(batch, size // 2, size))
    inside = random.uniform(0, 1, (batch, size, 1))
    b = (A @ inside)[..., 0] + random.uniform(0, 1, (batch, size // 2))
    return Q, random.normal(size=(batch, size)), A, b
