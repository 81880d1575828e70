"""A short tour, `python -m tiba_jax`, and with `--check` a check of the device."""

import argparse
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import wofz

import tiba_jax as tiba

from .check import check
from .numerics.arrays import UserCallable

# y(2) and its derivative in γ at γ = −0.5, from the power series summed to 50 digits.
_VALUE, _SLOPE = -0.01787294185334635, 0.09469202288354069


def _model(gamma: float) -> tiba.VIDE:
    kernel, boundary = tiba.PowerKernel(gamma), tiba.dirichlet(1, 0.5)
    return tiba.VIDE(interval=(1, 3), p=0.1, q=1, r=1, kernel=kernel, boundary=boundary)


def _first_equation(members: int) -> None:
    print("\ny'' = 0.1 y' + y + 1 + int (x-t)^gamma y dt on [1, 3], y(1) = 1, y(3) = 0.5")
    y = tiba.solve(_model(-0.5))
    error = abs(float(y(2)) - _VALUE)
    print(f"solve      y(2) = {y(2):.12f}, error {error:.1e}, estimate {y.error_estimate:.1e}")

    slope = jax.jit(jax.grad(lambda gamma: tiba.solve(_model(gamma))(2)))(-0.5)
    print(f"gradient   dy(2)/dgamma = {slope:.12f}, error {abs(float(slope) - _SLOPE):.1e}")

    gammas = np.linspace(-0.9, 0.5, members)
    tiba.sweep(_model, gammas[:1], at=2)  # compiles
    start = time.perf_counter()
    result = tiba.sweep(_model, gammas, at=2)
    rate = members / (time.perf_counter() - start)
    print(
        f"sweep      {int(result.ok.sum())} of {members} values of gamma ok, {rate:,.0f} solves/s"
    )

    x = np.linspace(1, 3, 41)
    noisy = y(x) + 1e-4 * np.random.default_rng(0).normal(size=len(x))
    fit = tiba.calibrate(_model, -0.1, x, noisy, bounds=(-1, 2))
    print(f"calibrate  gamma = {fit.params:.5f} +- {fit.stderr:.5f} from synthetic data at -0.5")


def _population() -> None:
    print("\n0.5 u' = u - u^2 - u int u dt on [0, 5], u(0) = 0.1")
    problem = tiba.NonlinearIDE(
        interval=(0, 5),
        order=1,
        rhs=lambda x, u, memory: 2 * u[0] * (1 - u[0] - memory[0]),
        integrals=[tiba.Volterra(1)],
        boundary=tiba.initial(0.1),
    )
    peak = float(tiba.solve(problem)(np.linspace(1, 2, 100_001)).max())
    print(f"nonlinear  peak {peak:.9f}, error {abs(peak - 1 - 0.5 * np.log(0.5 / 1.4)):.1e}")


def _fractional_system() -> None:
    print("\nD^0.5 u = -v, D^0.5 v = u on [0, 1000], u(0) = 1, v(0) = 0")
    problem = tiba.FractionalDE(
        interval=(0, 1000), order=0.5, rhs=lambda x, y: [-y[1], y[0]], boundary=tiba.initial([1, 0])
    )
    x = np.array([1000.0, 0.01, 1.0])
    values = np.asarray(tiba.solve(problem)(x))
    error = np.abs(values @ [1, 1j] - wofz(np.sqrt(x))).max()  # u + iv is Faddeeva's function
    print(f"fractional v(1000) = {values[0, 1]:.9f}, error {error:.1e}")


def _delay() -> None:
    print("\ny' = -y(x - 1) on [0, 5], y = 1 up to x = 0")
    terms = [tiba.Delay(1)]
    problem = tiba.LinearIDE(
        interval=(0, 5), coefficients=[0, 1], integrals=terms, history=1, boundary=tiba.initial(1)
    )
    value = float(tiba.solve(problem)(5))
    print(f"delay      y(5) = {value:.12f}, error {abs(value - 19 / 120):.1e}")


def _record() -> None:
    print("\nlevel = int K(x-t) rain dt, from 3,000 synthetic days with K = 4 exp(-lag / 150)")
    rng, day = np.random.default_rng(0), np.arange(3000)
    rain = tiba.Table(day, rng.exponential(0.002, len(day)), kind="step")
    level = np.convolve(rain.values, -600 * np.diff(np.exp(-day / 150), prepend=1))[: len(day)]
    level += 0.02 * rng.normal(size=len(day))

    def well(kernel: UserCallable) -> tiba.Response:
        return tiba.Response(interval=(0, day[-1]), kernel=tiba.Convolution(kernel), signal=rain)

    fit = tiba.calibrate(lambda p: well(lambda u: p[0] * jnp.exp(-u / p[1])), [1, 50], day, level)
    print(f"record     time = {fit.params[1]:.1f} +- {fit.stderr[1]:.1f} days")
    fit = tiba.calibrate(well, tiba.Unknown((0, 1500)), day, level)
    found = f"{fit.params(150):.3f} +- {fit.stderr(150):.3f}"
    print(f"unknown    K(150) = {found} with no given form, for {4 / np.e:.3f}")


def main() -> None:
    """Solve each kind of equation, differentiate, sweep and fit, and print the errors."""
    parser = argparse.ArgumentParser(prog="python -m tiba_jax", description=main.__doc__)
    parser.add_argument("--float32", action="store_true", help="leave x64 off, as on a TPU")
    parser.add_argument(
        "--check", action="store_true", help="check every method on this device, and fail on a miss"
    )
    arguments = parser.parse_args()
    device = jax.devices()[0]
    double = not arguments.float32 and device.platform != "tpu"
    jax.config.update("jax_enable_x64", double)
    precision = "float64" if double else "float32"
    print(f"tiba_jax on {jax.local_device_count()} x {device.device_kind}, {precision}")
    if arguments.check:
        sys.exit(1 if check(double) else 0)
    print("Each step compiles first, which takes some seconds.")
    _first_equation(members=4096)
    _population()
    _fractional_system()
    _delay()
    _record()


if __name__ == "__main__":
    main()
