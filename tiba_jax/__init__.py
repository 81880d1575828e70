"""Integro-differential equations by trigonometric interpolation, in JAX."""

from . import operators
from .methods.settings import Mapped, Uniform
from .problems.boundary import Boundary, dirichlet, initial, neumann, periodic
from .problems.equations import VIDE, LinearIDE, NonlinearIDE
from .problems.integrals import Fredholm, Volterra, caputo
from .problems.kernels import LogKernel, PowerKernel
from .solvers.adaptive import solve_adaptive
from .solvers.solution import Solution
from .solvers.solve import assemble, solve
from .solvers.status import AccuracyWarning, SolveError, Status
