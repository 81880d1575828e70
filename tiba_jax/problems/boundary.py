"""Two-point boundary conditions."""

from typing import NamedTuple

import numpy as np

from ..numerics.arrays import NumbersLike, Numeric, concrete, matmul, namespace, to_working
from ..numerics.conversion import as_array, as_count, as_numbers
from .pytrees import Part


class Boundary(Part):
    """The conditions matrix · [y(s), y'(s), …, y(e), y'(e), …] = values.

    For an equation of order n, `matrix` has shape (n, 2n) and rank n, and `values` has shape (n,).
    For a system of d equations each entry is a block of d: shapes (nd, 2nd) and (nd,). A matrix
    (n, 2n) with values (n, d) puts the same conditions on every component.
    """

    _fields = ("matrix", "values")

    def __init__(self, matrix: NumbersLike, values: NumbersLike) -> None:
        self.matrix = as_numbers(matrix, "boundary matrix")
        self.values = as_numbers(values, "boundary values")
        shape = np.shape(self.matrix)
        if len(shape) != 2 or shape[1] != 2 * shape[0] or not shape[0]:
            raise ValueError(
                f"The `boundary` matrix must have shape (n, 2n), not {shape}: one row for each "
                "condition, and columns for y(s), y'(s), ... and then y(e), y'(e), ..."
            )
        if np.ndim(self.values) == 0:
            self.values = namespace(self.values).reshape(self.values, (1,))
        if self.values.ndim > 2 or shape[0] not in (len(self.values), self.values.size):
            raise ValueError(
                f"The `boundary` values have shape {self.values.shape}, but the matrix has "
                f"{shape[0]} rows. Give one value for each row."
            )
        _check_rank(concrete(self.matrix))

    def _shape(self, order: int) -> tuple[int, ...] | None:
        """The shape of y that these conditions imply, or None if they fit any."""
        rows = len(self.matrix)
        if rows == order:
            return self.values.shape[1:]
        if rows % order == 0 and self.values.size == rows:
            return (rows // order,)
        raise self._miscount(order)

    def _miscount(self, order: int) -> ValueError:
        return ValueError(
            f"`boundary` has {len(self.matrix)} condition(s), but an equation of order {order} "
            f"needs {order}. For a system, give each value as a vector: initial([1, 0])."
        )


class _Shorthand(Boundary):
    """Conditions with one row for each derivative, whatever the number of components."""

    def _shape(self, order: int) -> tuple[int, ...] | None:
        if len(self.matrix) != order:
            raise self._miscount(order)
        return self.values.shape[1:]

    def __repr__(self) -> str:
        return super().__repr__().replace(type(self).__name__, "Boundary", 1)


class _Initial(_Shorthand):
    """Known to be initial conditions even while its matrix is traced."""


class _Periodic(_Shorthand):
    def _shape(self, order: int) -> None:
        super()._shape(order)


def _check_rank(matrix: np.ndarray | None) -> None:
    if matrix is None:
        return
    if not np.isfinite(matrix).all():
        raise ValueError("The `boundary` matrix has an entry that is not finite.")
    for axis in (1, 0):  # rows and columns carry units, which must not decide the rank
        largest = np.abs(matrix).max(axis=axis, keepdims=True)
        matrix = matrix / np.where(largest > 0, largest, 1)
    rank = np.linalg.matrix_rank(matrix)
    if rank < len(matrix):
        raise ValueError(
            f"The `boundary` matrix has rank {rank}, but needs rank {len(matrix)}. "
            "A condition is empty or repeats the others: replace it with an independent one."
        )


class Conditions(NamedTuple):
    """The boundary conditions of an equation of known order."""

    order: int
    shape: tuple[int, ...] | None  # of y, or None if they fit any
    matrix: Numeric
    values: Numeric
    at_start: bool | None  # whether they are initial conditions; None while that is traced

    def initial_values(self, count: int) -> Numeric:
        """y, y', … at the start, shape (n, d), from conditions that involve no other point."""
        rows = len(self.matrix)
        xp = namespace(self.matrix, self.values)
        values = xp.broadcast_to(self.values.reshape(self.order, -1), (self.order, count))
        inverse = namespace(self.matrix).linalg.inv(self.matrix[:, :rows])
        product = np.matmul if xp is np else matmul
        return product(inverse, values.reshape(rows, -1)).reshape(self.order, count)

    def expand(self, count: int) -> tuple[Numeric, Numeric]:
        """The matrix (n, d, 2, n, d) and the values (n, d), for d = `count`."""
        order, matrix, values = self.order, self.matrix, self.values
        if len(matrix) != order * count:
            matrix = namespace(matrix).kron(matrix, np.eye(count, dtype=matrix.dtype))
        values = namespace(values).broadcast_to(values.reshape(order, -1), (order, count))
        return matrix.reshape(order, count, 2, order, count), values


def as_conditions(boundary: Boundary, order: int) -> Conditions:
    """`boundary` in the working precision, once it is seen to fit the order."""
    shape = boundary._shape(order)
    known, at_start = concrete(boundary.matrix), None
    if known is not None:
        at_start = not known[:, len(known) :].any()
    elif isinstance(boundary, _Shorthand):
        at_start = isinstance(boundary, _Initial)
    matrix = to_working(boundary.matrix)
    values = to_working(boundary.values)
    return Conditions(order, shape, matrix, values, at_start)


def _select(columns: list[int], values: tuple[NumbersLike, ...]) -> Boundary:
    arrays = [as_numbers(value, "boundary values") for value in values]
    shapes = {np.shape(array) for array in arrays} - {()}
    if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
        raise ValueError(
            "Each `boundary` value must be a number or, for a system, a vector with one entry for "
            f"each equation. The shapes given are {[np.shape(array) for array in arrays]}."
        )
    shape = next(iter(shapes), ())
    rows = [namespace(array).broadcast_to(array, shape) for array in arrays]
    kind = _Initial if max(columns) < len(columns) else _Shorthand
    return kind(np.eye(2 * len(columns))[columns], as_array(rows, "boundary values"))


def dirichlet(a: NumbersLike, b: NumbersLike) -> Boundary:
    """y(s) = a and y(e) = b, for order 2. Each value has shape () or, for a system, (d,)."""
    return _select([0, 2], (a, b))


def neumann(a: NumbersLike, b: NumbersLike) -> Boundary:
    """y'(s) = a and y'(e) = b, for order 2. Each value has shape () or, for a system, (d,)."""
    return _select([1, 3], (a, b))


def initial(*values: NumbersLike) -> Boundary:
    """y(s), y'(s), …, as many as the order. Each value has shape () or, for a system, (d,)."""
    if not values:
        raise ValueError("`initial` needs y(s), y'(s), ... For order 0, leave `boundary` out.")
    return _select(list(range(len(values))), values)


def periodic(order: int = 2) -> Boundary:
    """y, y', …, y⁽ᵒʳᵈᵉʳ⁻¹⁾ are equal at both ends, for one equation or a system."""
    identity = np.eye(as_count(order, "order", least=1))
    return _Periodic(np.hstack([identity, -identity]), np.zeros(order))
