"""Integro-differential equations by trigonometric interpolation, in JAX."""

from . import operators
from .methods.mapped.settings import Mapped
from .methods.marching.settings import Marching
from .methods.sampled.settings import Sampled
from .methods.uniform.settings import Uniform
from .problems.boundary import Boundary, dirichlet, initial, neumann, periodic
from .problems.equations import VIDE, LinearIDE, NonlinearIDE
from .problems.fractional import FractionalDE
from .problems.integrals import Delay, Fredholm, Volterra, caputo
from .problems.kernels import Convolution, LogKernel, PowerKernel
from .problems.tables import Table
from .solvers.adaptive import solve_adaptive
from .solvers.solution import Solution
from .solvers.solve import assemble, solve
from .solvers.status import AccuracyWarning, SolveError, Status
from .studies.calibrate import calibrate
from .studies.fit import Fit, FitStatus
from .studies.plots import plot_convergence, plot_fit, plot_solution, plot_sweep
from .studies.sweep import Sweep, sweep

__all__ = [
    "AccuracyWarning",
    "Boundary",
    "Convolution",
    "Delay",
    "Fit",
    "FitStatus",
    "FractionalDE",
    "Fredholm",
    "LinearIDE",
    "LogKernel",
    "Mapped",
    "Marching",
    "NonlinearIDE",
    "PowerKernel",
    "Sampled",
    "Solution",
    "SolveError",
    "Status",
    "Sweep",
    "Table",
    "Uniform",
    "VIDE",
    "Volterra",
    "assemble",
    "calibrate",
    "caputo",
    "dirichlet",
    "initial",
    "neumann",
    "operators",
    "periodic",
    "plot_convergence",
    "plot_fit",
    "plot_solution",
    "plot_sweep",
    "solve",
    "solve_adaptive",
    "sweep",
]
