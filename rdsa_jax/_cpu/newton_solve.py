"""(H² + floor²)^(-1/2) g for many small float32 matrices at once, without eigenvalues.

`eigh` works through a batch one matrix at a time. Here the runs lie along the last axis and every
operation is elementwise across them. Householder reflections turn g into the first axis and make H
tridiagonal. Then

    1 / sqrt(λ² + floor²) = (2/π) ∫ Im 1 / (λ − i·floor·cosh u) du,  u from 0 to ∞,

turns the product into a sum of complex tridiagonal solves. The midpoint rule with spacing h has a
relative error near exp(−π²/h).
"""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from rdsa_jax._cpu.storing import in_memory

_NODES = 32
# Past this multiple of the matrix's norm the integrand is a geometric series.
_TAIL = 50.0


def _total(x: Array) -> Array:
    # XLA vectorizes a sum of slices across runs, but not a reduction over a leading axis.
    return functools.reduce(operator.add, [x[i] for i in range(len(x))])


@jax.jit
def _dot(a: Array, b: Array) -> Array:
    return in_memory(lambda a, b: _total(a * b), a, b)


def _tridiagonalize(matrix: Array, vector: Array) -> tuple[Array, Array, Array]:
    """Return T = QᵀHQ, the normals of Q's reflections, and the one entry left of Qᵀ·vector."""
    row = jnp.arange(len(vector))[:, None]

    def normal_of(column: Array, lead: Array, norm: Array, k: Array) -> Array:
        half_square = norm * (norm + jnp.abs(lead))
        normal = column + jnp.where(row == k, jnp.copysign(norm, lead), 0)
        return normal / jnp.where(half_square > 1e-30, jnp.sqrt(half_square), jnp.inf)

    def reflect(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        matrix, column = carry
        normal = in_memory(normal_of, column, column[k], jnp.sqrt(_dot(column, column)), k)
        image = _dot(matrix, normal[:, None])
        image = in_memory(lambda p, v, s: p - v * s / 2, image, normal, _dot(normal, image))
        matrix = in_memory(
            lambda h, v, w: h - v[:, None] * w - w[:, None] * v, matrix, normal, image
        )
        return (matrix, jnp.where(row > k, matrix[k], 0)), normal

    (matrix, _), normals = lax.scan(reflect, (matrix, vector), jnp.arange(len(vector) - 1))
    return matrix, normals, vector[0] - normals[0, 0] * _dot(normals[0], vector)


def _sum_of_solves(matrix: Array, shifts: Array) -> Array:
    """Σ over shifts s of Im (T − i·s)⁻¹ e₁, as a continued fraction in real arithmetic."""
    n = len(matrix)

    def invert(re: Array, im: Array) -> tuple[Array, Array]:
        size = re**2 + im**2
        return re / size, -im / size

    def pivot(middle: Array, edge: Array, shifts: Array, re: Array, im: Array) -> Any:
        return invert(middle - edge**2 * re, -shifts - edge**2 * im)

    def propagate(edge: Array, x: tuple[Array, Array], r: tuple[Array, Array]) -> Any:
        return edge * (x[1] * r[1] - x[0] * r[0]), -edge * (x[0] * r[1] + x[1] * r[0])

    inverses = [invert(matrix[-1, -1], -shifts)]
    for i in reversed(range(n - 1)):
        inverses.append(in_memory(pivot, matrix[i, i], matrix[i, i + 1], shifts, *inverses[-1]))
    solution = [inverses.pop()]
    for i in range(n - 1):
        solution.append(in_memory(propagate, matrix[i, i + 1], solution[-1], inverses.pop()))
    return in_memory(_total, jnp.stack([im for _, im in solution], axis=1))


def solve_across_runs(hessian: Array, gradient: Array, floor: Array) -> Array:
    """Shapes are (N, N, runs), (N, runs) and (runs,), with N of at least 2."""
    norm = in_memory(lambda h, floor: _total(_total(jnp.abs(h))) + floor, hessian, floor)
    length = in_memory(lambda g: _total(jnp.abs(g)) + 1e-30, gradient)
    # Eigenvalues smaller than this are rounding error in float32.
    floor = jnp.maximum(floor / norm, 1e-8)
    matrix, normals, first = _tridiagonalize(hessian / norm, gradient / length)
    spacing = jnp.log(2 * _TAIL / floor) / _NODES
    growth = jnp.exp((jnp.arange(_NODES, dtype=floor.dtype)[:, None] + 0.5) * spacing)
    solves = _sum_of_solves(matrix, floor * (growth + 1 / growth) / 2)
    tail = jnp.where(
        jnp.arange(len(gradient))[:, None] == 0, 0.5 / (_TAIL * jnp.sinh(spacing / 2)), 0
    )
    solution = (solves + tail) * (2 / jnp.pi * spacing * first * (length / norm))

    def reflect_back(vector: Array, normal: Array) -> tuple[Array, None]:
        return vector - normal * _dot(normal, vector), None

    return lax.scan(reflect_back, solution, normals, reverse=True)[0]
