"""What a change must not make larger: the programs, and the panels that Marching takes."""

import jax
import jax.numpy as jnp
import pytest

import tiba_jax as tiba
from benchmarks import first_calls, models
from benchmarks.references import catalogue, delays, records


def at_the_end(model, method):
    def value(parameter):
        y = tiba.solve(model(parameter), method)
        return jnp.sum(y(y.interval[1]))

    return value


def ringing(damping):
    return records.sampled_ringing(201, 0.1, damping=damping)


# A function, and the operations allowed in it and in its gradient: a tenth over JAX 0.9.2's count.
PROGRAMS = {
    "Uniform": (at_the_end(models.power_law, tiba.Uniform(32)), 1400, 1600),
    "Mapped, linear": (at_the_end(models.power_law, tiba.Mapped()), 1650, 1800),
    "Mapped, nonlinear": (at_the_end(catalogue.population, tiba.Mapped()), 2650, 3050),
    "Sampled": (
        at_the_end(ringing, None),
        2750,
        4150,
    ),
    "Marching, fractional": (first_calls.MARCHED["the Brusselator"][0], 4050, 5800),
    "Marching, a delay": (first_calls.MARCHED["Mackey–Glass"][0], 4200, 5300),
    "Marching, a convolution": (first_calls.MARCHED["a renewal epidemic"][0], 5550, 6800),
}


def operations(function):
    return jax.jit(function).lower(0.5).as_text().count("stablehlo.")


@pytest.mark.slow
@pytest.mark.parametrize("name", PROGRAMS)
def test_a_program_stays_within_its_budget(name):
    function, for_a_solve, for_a_gradient = PROGRAMS[name]
    assert operations(function) <= for_a_solve
    assert operations(jax.grad(function)) <= for_a_gradient


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem, panels",
    [
        (models.fading(1000), 15),
        (catalogue.FRACTIONAL["Brusselator"].problem, 107),
        (catalogue.josephson(), 18),
        (catalogue.renewal(), 18),
        (delays.mackey_glass(), 51),
        (delays.late_renewal(), 101),
    ],
)
def test_marching_takes_no_more_panels(problem, panels):
    y = tiba.solve(problem, tiba.Marching())
    assert y.ok and y._series.count <= 1.05 * panels + 1  # rounding may differ between machines
