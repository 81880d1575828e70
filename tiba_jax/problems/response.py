"""A signal that is passed through a kernel."""

from ..numerics.arrays import NumbersLike
from ..tracing.sampling import Data, Named
from .equations import Problem
from .functions.signals import as_signal
from .kernels import as_kernel, check_sees_the_past, split
from .lowering.normal import Linear
from .lowering.terms import AnyTerm, Term
from .pytrees import Part, as_data


class Response(Problem):
    """y = offset(x) + ∫ k(x, t) signal(t) dt, with the integral from the left end to x.

    `signal` is a `Table` or a function of x, and `offset` may also be a number. Both give shape ()
    or (d,). `kernel` is as in `Volterra`: for a function of the lag, write `Convolution(function)`.
    `interval` and `breakpoints` are as in `VIDE`.
    """

    _fields = ("interval", "kernel", "signal", "offset", "breakpoints")
    order = 0
    boundary = None

    def __init__(
        self,
        *,
        interval: NumbersLike,
        kernel: Data | Part,
        signal: Data,
        offset: Data = 0,
        breakpoints: NumbersLike = (),
    ) -> None:
        self.kernel = as_kernel(kernel)
        check_sees_the_past(self.kernel)
        self.signal = as_data(signal, "signal")
        self.offset = as_data(offset, "offset")
        self._set_interval(interval, breakpoints)

    def _terms(self) -> list[AnyTerm]:
        ends = self._ends()
        term = Term("kernel", split(self.kernel, ends[1] - ends[0]), Named("the sign", -1.0))
        return [term.acting_on(as_signal(self.signal, "signal", 0, ends))]

    def _law(self) -> Linear:
        return Linear([Named("y", 1.0)], Named("offset", self.offset), 1.0)
