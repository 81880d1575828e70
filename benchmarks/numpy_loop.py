"""Section 2.1 of the paper as a plain NumPy loop over k, for the `fading` model."""

import numpy as np


def solve_fading(rate, size):
    """y(2), from the sine coefficients of y'' and the two constants of integration."""
    start, length = size // 4, 4.0
    index, unit = np.arange(1, size), length / np.pi
    theta = np.pi * index / size
    x = unit * theta - 1

    def step(u):
        u = np.clip(u, 0.01, 0.99)
        return (1 + np.tanh(0.25 / (1 - u) ** 2 - 0.25 / u**2)) / 2

    cutoff, sine = step(x + 1) * step(3 - x), np.sin(np.outer(theta, index))
    eta = 2 / size * (np.exp(-rate * (x[:, None] - x)) * cutoff) @ sine

    def basis(angle):
        value = np.r_[1, angle, -((unit / index) ** 2) * np.sin(index * angle)]
        return value, np.r_[0, 1 / unit, -unit / index * np.cos(index * angle)]

    low = theta[start - 1]
    difference, total = index[:, None] - index, index[:, None] + index
    matrix, rhs = np.zeros((size + 1, size + 1)), np.r_[cutoff, 1, 0.5]
    for k, high in enumerate(theta):
        frequency = np.arange(1, 2 * size)
        rise = np.r_[high - low, (np.sin(frequency * high) - np.sin(frequency * low)) / frequency]
        weights = rise[np.abs(difference)] - rise[total]
        constant = (np.cos(index * low) - np.cos(index * high)) / index
        line = (low * np.cos(index * low) - high * np.cos(index * high) + rise[index]) / index
        waves = -((unit / index) ** 2) * (eta[k] @ weights) / 2
        memory = unit * np.r_[eta[k] @ constant, eta[k] @ line, waves]
        value, slope = basis(high)
        matrix[k] = np.r_[0, 0, sine[k]] - cutoff[k] * (0.1 * slope + value + memory)
    matrix[-2:] = basis(low)
    return basis(np.pi - low)[0] @ np.linalg.solve(matrix, rhs)
