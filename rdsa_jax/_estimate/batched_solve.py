"""(H² + floor²)^(-1/2) g for many small float32 matrices at once, without eigenvalues.

`eigh` works through a batch one matrix at a time. Here the runs lie along the last axis and every
operation is elementwise across them. Householder reflections make H tridiagonal, and then

    1 / sqrt(λ² + floor²) = (2/π) ∫ Im 1 / (λ − i·floor·cosh u) du,  u from 0 to ∞,

turns the product into a sum of complex tridiagonal solves. The midpoint rule with spacing h has a
relative error near exp(−π²/h).
"""

import functools
import operator

import jax.numpy as jnp
from jax import Array, lax

_NODES = 32
# Past this multiple of the matrix's norm the integrand is a geometric series.
_TAIL = 300.0


def _total(x: Array) -> Array:
    # XLA vectorizes a sum of slices across runs, but not a reduction over a leading axis.
    return functools.reduce(operator.add, list(x))


def _reflect(vector: Array, normal: Array) -> Array:
    return vector - normal * _total(normal * vector)


def _tridiagonalize(matrix: Array, vector: Array) -> tuple[Array, Array, Array]:
    """Return T = QᵀHQ, Qᵀ·vector, and the normals of the reflections that make up Q."""
    row = jnp.arange(len(vector))[:, None]

    def eliminate(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        matrix, vector = carry
        column = jnp.where(row > k, matrix[k], 0)
        lead, norm = matrix[k, k + 1], jnp.sqrt(_total(column**2))
        half_square = norm * (norm + jnp.abs(lead))
        normal = column + jnp.where(row == k + 1, jnp.copysign(norm, lead), 0)
        normal *= jnp.where(half_square > 1e-30, lax.rsqrt(half_square), 0)
        image = _total(matrix * normal[:, None])
        image -= normal * _total(normal * image) / 2
        matrix -= normal[:, None] * image + image[:, None] * normal
        return (matrix, _reflect(vector, normal)), normal

    if len(vector) < 3:
        return matrix, vector, jnp.zeros((0, *vector.shape), vector.dtype)
    (matrix, vector), normals = lax.scan(eliminate, (matrix, vector), jnp.arange(len(vector) - 2))
    return matrix, vector, normals


def _sum_of_solves(matrix: Array, vector: Array, shifts: Array) -> Array:
    """Σ over shifts s of Im (T − i·s)⁻¹ vector, by elimination in real arithmetic."""
    n, zero = len(vector), jnp.zeros_like(shifts)
    diagonal = jnp.stack([matrix[i, i] for i in range(n)])
    edges = jnp.stack([zero[0], *(matrix[i, i + 1] for i in range(n - 1)), zero[0]])

    def forward(carry: tuple[Array, ...], row: tuple[Array, ...]) -> tuple[tuple[Array, ...], ...]:
        inverse_re, inverse_im, y_re, y_im = carry
        middle, edge, right = row
        pivot_re, pivot_im = middle - edge**2 * inverse_re, -shifts - edge**2 * inverse_im
        size = 1 / (pivot_re**2 + pivot_im**2)
        inverse_re, inverse_im = pivot_re * size, -pivot_im * size
        re, im = right - edge * y_re, -edge * y_im
        y_re, y_im = re * inverse_re - im * inverse_im, re * inverse_im + im * inverse_re
        return ((inverse_re, inverse_im, y_re, y_im),) * 2

    def backward(carry: tuple[Array, ...], row: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        inverse_re, inverse_im, y_re, y_im, edge = row
        re = y_re - edge * (inverse_re * carry[0] - inverse_im * carry[1])
        im = y_im - edge * (inverse_re * carry[1] + inverse_im * carry[0])
        return (re, im), im

    _, rows = lax.scan(forward, (zero,) * 4, (diagonal, edges[:-1], vector))
    _, parts = lax.scan(backward, (zero,) * 2, (*rows, edges[1:]), reverse=True)
    return _total(parts.swapaxes(0, 1))


def solve_across_runs(hessian: Array, gradient: Array, floor: Array) -> Array:
    """Shapes are (N, N, runs), (N, runs) and (runs,)."""
    norm = jnp.maximum(functools.reduce(jnp.maximum, list(_total(jnp.abs(hessian)))), floor)
    # Eigenvalues smaller than this are rounding error in float32.
    floor = jnp.maximum(floor / norm, 1e-7)
    matrix, vector, normals = _tridiagonalize(hessian / norm, gradient)
    end = jnp.log(2 * _TAIL / floor)
    spacing = end / _NODES
    growth = jnp.exp((jnp.arange(_NODES, dtype=floor.dtype)[:, None] + 0.5) * spacing)
    solves = _sum_of_solves(matrix, vector, floor * (growth + 1 / growth) / 2)
    tail = vector / (_TAIL * 2 * jnp.sinh(spacing / 2))
    solution = (solves + tail) * (2 / jnp.pi * spacing / norm)
    return lax.scan(lambda v, normal: (_reflect(v, normal), None), solution, normals, reverse=True)[0]
