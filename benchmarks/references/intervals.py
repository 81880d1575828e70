"""Profiles and populations by plain SciPy, on closed forms. They share nothing with the library."""

import numpy as np
from scipy import optimize


def profile_end(surprise, best, entry, outside, threshold):
    """Where `surprise`, at its least over the other parameters, has risen by the `threshold`."""

    def rise(value):
        def of_the_rest(factors):
            return surprise(np.insert(factors * np.delete(best, entry), entry, value))

        start, options = np.ones(len(best) - 1), dict(xatol=1e-7, fatol=1e-9)
        least = optimize.minimize(of_the_rest, start, method="Nelder-Mead", options=options).fun
        return least - surprise(best) - threshold

    return optimize.brentq(rise, best[entry], outside, rtol=1e-7)


def laplace_deviance(residuals, sets, centres, spreads, sigma):
    """residuals(set, values) gives those of one set, for values that are normal."""
    total = 0
    for number in range(sets):

        def stacked(z, number=number):
            return np.append(residuals(number, centres + spreads * z) / sigma, z)

        found = optimize.least_squares(
            stacked, 0 * centres, jac="3-point", xtol=1e-13, ftol=1e-14, gtol=1e-13
        )
        total += 2 * found.cost + np.linalg.slogdet(found.jac.T @ found.jac)[1]
        total += (len(found.fun) - len(centres)) * np.log(2 * np.pi * sigma**2)
    return total
