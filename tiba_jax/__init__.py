"""Integro-differential equations by trigonometric interpolation, in JAX."""

from . import operators
from .methods.mapped.method import Mapped
from .methods.marching.method import Marching
from .methods.sampled.method import Sampled
from .methods.status import Status
from .methods.uniform.method import Uniform
from .problems.boundary import Boundary, dirichlet, initial, neumann, periodic
from .problems.equations import VIDE, LinearIDE, NonlinearIDE
from .problems.events import Event, Jump
from .problems.fractional import FractionalDE
from .problems.functions.tables import Table
from .problems.functions.unknown import Unknown
from .problems.integrals import Delay, Fredholm, Volterra, caputo
from .problems.kernels import Convolution, LogKernel, PowerKernel
from .problems.response import Response
from .solve.reporting import AccuracyWarning, SolveError
from .solve.search import solve_adaptive
from .solve.solution import Solution
from .solve.solve import assemble, solve
from .studies.calibrate.calibrate import calibrate
from .studies.calibrate.fit import Fit
from .studies.calibrate.model.roles import Each, Fixed
from .studies.calibrate.verdict.flags import FitStatus
from .studies.plots.fits import plot_fit
from .studies.plots.profiles import plot_profile
from .studies.plots.solutions import plot_convergence, plot_solution
from .studies.plots.sweeps import plot_sweep
from .studies.sweep.sweep import Sweep, sweep

__all__ = [
    "AccuracyWarning",
    "Boundary",
    "Convolution",
    "Delay",
    "Each",
    "Event",
    "Fit",
    "FitStatus",
    "Fixed",
    "FractionalDE",
    "Fredholm",
    "Jump",
    "LinearIDE",
    "LogKernel",
    "Mapped",
    "Marching",
    "NonlinearIDE",
    "PowerKernel",
    "Response",
    "Sampled",
    "Solution",
    "SolveError",
    "Status",
    "Sweep",
    "Table",
    "Uniform",
    "Unknown",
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
    "plot_profile",
    "plot_solution",
    "plot_sweep",
    "solve",
    "solve_adaptive",
    "sweep",
]
