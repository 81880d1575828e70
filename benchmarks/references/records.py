"""Problems whose data are synthetic tables, with answers from the equivalent linear ODE."""

import numpy as np

import tiba_jax as tiba
from tiba_jax import Convolution, LinearIDE, Table, Volterra, initial


def forced_response(matrix, start, inputs, frequencies):
    """The state (points, size) of z' = matrix z + Im Σ inputs[k] exp(i frequencies[k] x)."""
    identity = np.eye(len(matrix))
    steady = [np.linalg.solve(1j * w * identity - matrix, b) for b, w in zip(inputs, frequencies)]
    rates, modes = np.linalg.eig(matrix)
    free = modes * np.linalg.solve(modes, start - np.sum(steady, axis=0).imag)[None]

    def state(x):
        waves = np.exp(1j * np.multiply.outer(x, frequencies)) @ np.array(steady)
        return waves.imag + (np.exp(np.multiply.outer(x, rates)) @ free.T).real

    return state


def ringing_kernel(lag):
    return np.exp(-0.2 * lag) * np.cos(2 * lag)


def ringing_data(samples, step, coupling=1.0):
    """The points, the kernel and the forcing. A matrix `coupling` makes a system."""
    x, size = np.arange(samples) * step, np.ones(np.shape(coupling)[:1])
    return x, *map(np.multiply.outer, (ringing_kernel(x), np.sin(0.7 * x)), (coupling, size))


def ringing(kernel, forcing, end, damping=0.1, start=1.0):
    """y' = −0.1y + sin 0.7x − ∫ e^(−0.2(x−t)) cos(2(x−t)) y, for the data in any form."""
    return LinearIDE(
        interval=(0, end),
        coefficients=[damping, 1],
        integrals=[Volterra(Convolution(kernel))],
        forcing=forcing,
        boundary=initial(start),
    )


def sampled_ringing(samples, step, coupling=1.0, damping=0.1):
    x, kernel, forcing = ringing_data(samples, step, coupling)
    return ringing(Table(x, kernel), Table(x, forcing), x[-1], damping, np.ones(forcing.shape[1:]))


def ringing_solution(coupling=1.0, damping=0.1):
    joined = np.atleast_2d(coupling)
    size = len(joined)
    matrix = np.kron([[-damping, 0, 0], [1, -0.2, -2], [0, 2, -0.2]], np.eye(size))
    matrix[:size, size : 2 * size] = -joined
    start = np.repeat([1.0, 0, 0], size)
    state = forced_response(matrix, start, [start], [0.7])
    return lambda x: state(x)[..., :size].reshape(np.shape(x) + np.shape(coupling)[:1])


# A buoy of about the size of a floating sphere, in a synthetic sea of 40 waves.
MASS, STIFFNESS, RADIATION = 3.9e5, 7.7e5, 9.7e4
_FREQUENCIES = 0.4 + 1.6 * (np.arange(40) * 0.618034 % 1)
_WAVES = 0.3 * np.exp(-4 * (_FREQUENCIES - 0.8) ** 2 + 1j * np.arange(40) ** 2)


def buoy_tables():
    """A minute of the kernel and an hour of force, at 20 Hz, rounded as a text file would be."""
    time = np.arange(72001) * 0.05
    elevation = (np.exp(1j * np.outer(time, _FREQUENCIES)) @ _WAVES).imag
    kernel = RADIATION * np.exp(-0.8 * time[:1201]) * np.cos(1.3 * time[:1201])
    time = time.round(2)
    return Table(time[:1201], kernel.round(3)), Table(time, STIFFNESS * elevation.round(6))


def buoy(damper, kernel, force, end=3599):
    return LinearIDE(
        interval=(0, end),
        coefficients=[STIFFNESS, damper, MASS],
        integrals=[Volterra(tiba.Convolution(kernel), derivative=1)],
        forcing=force,
        boundary=initial(0, 0),
    )


def buoy_solution(damper):
    forces = np.array([-STIFFNESS, -damper, -RADIATION, 0]) / MASS
    matrix = np.array([[0, 1, 0, 0], forces, [0, 1, -0.8, -1.3], [0, 0, 1.3, -0.8]])
    inputs = np.outer(_WAVES, [0, STIFFNESS / MASS, 0, 0])
    state = forced_response(matrix, np.zeros(4), inputs, _FREQUENCIES)
    return lambda x: state(x)[..., 0]


def correlation(x):
    """The correlation function whose memory kernel is 2e^(−2x), and its slope."""
    return np.exp(-x) * (np.cos(x) + np.sin(x)), -2 * np.exp(-x) * np.sin(x)


def memory_kernel(x, values, slopes):
    """∫ C(x−t) K(t) dt = −C'(x), for K."""
    integral = Volterra(Convolution(Table(x, values)))
    return LinearIDE(
        interval=(0, x[-1]), coefficients=[0], integrals=[integral], forcing=Table(x, -slopes)
    )
