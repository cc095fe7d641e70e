"""A function gives the same values at low-rank probes as at the same probes written out."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen, nnx
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from rdsa_jax._core.leaves import shifted, written_out
from rdsa_jax._evaluate.factored.interpreter import Interpreter
from rdsa_jax._schemes.low_rank import low_rank

KEY = jax.random.key(0)


def normal(*shape):
    return np.random.default_rng(shape).normal(size=shape).astype("float32")


def compare(fun, params, rank=2, tolerance=1e-4):
    """Return the operations at which a leaf was written out."""
    leaves, treedef = jax.tree.flatten(params)
    closed = jax.make_jaxpr(lambda *leaves: fun(treedef.unflatten(leaves)))(*leaves)
    interpreter = Interpreter(closed)
    directions = low_rank(rank, 3).over_leaves(tuple(map(jnp.asarray, leaves)), KEY)

    def both(row):
        parts = zip(leaves, directions.direction(row), strict=True)
        point = [shifted(jnp.asarray(x), jnp.float32(0.3), part) for x, part in parts]
        expected = fun(treedef.unflatten(map(written_out, point)))
        return interpreter(*point), jax.tree.leaves(expected)

    for found, expected in zip(*jax.jit(jax.vmap(both))(jnp.arange(3)), strict=True):
        assert (found.dtype, found.shape) == (expected.dtype, expected.shape)
        found, expected = np.asarray(found, float), np.asarray(expected, float)
        np.testing.assert_allclose(found, expected, atol=tolerance * np.nanmax(np.abs(expected)))
    return set(interpreter.without_rule.values())


X = normal(5, 6)


def in_loop(w):
    def step(carry):
        return carry[0] + 1, jnp.tanh(carry[1] @ w[0] @ w[1].T)

    return lax.while_loop(lambda carry: carry[0] < 3, step, (0, X))[1]


@jax.custom_vjp
def with_own_derivative(w):
    return X @ w


with_own_derivative.defvjp(lambda w: (X @ w, None), lambda _, g: (X.T @ g,))

# Each takes weights shaped (3, 6, 4).
WITH_RULES = {
    "either side": lambda w: (X @ w[0], w[1].T @ X.T),
    "two summed axes": lambda w: jnp.einsum("abc,nca->nb", w, normal(2, 4, 3)),
    "batched": lambda w: jnp.einsum("nab,abc->nac", normal(2, 3, 6), w),
    "all summed": lambda w: jnp.einsum("abc,abc->", w, normal(3, 6, 4)),
    "merged": lambda w: normal(2, 18) @ w.reshape(18, 4),
    "split axis": lambda w: jnp.einsum("nb,abcd->nacd", normal(5, 2), w.reshape(3, 2, 3, 4)),
    "regrouped": lambda w: w.reshape(1, 2, 9, 1, 4) @ normal(4),
    "halves": lambda w: [X @ half for half in jnp.split(w[2], 2, axis=1)],
    "unstacked": lambda w: [X @ layer for layer in jnp.unstack(w)],
    "joined": lambda w: X @ jnp.concatenate([w[0], normal(6, 2), w[1] * normal(4)], axis=1),
    "stack": lambda w: lax.map(lambda layer: X @ layer, jnp.stack([w[2], w[0]])),
    "strided": lambda w: X[:, :3] @ w[::-1, 1::2, :3],
    "scaled": lambda w: X @ (-(2 * w[0] * normal(4)) / normal(6, 1)),
    "on frozen weights": lambda w: X @ (normal(6, 4) - w[0] + 1),
    "broadcast": lambda w: jnp.einsum("nb,nbc->nc", X, jnp.broadcast_to(w[0], (5, 6, 4))),
    "embedding": lambda w: (w[0][jnp.array([[1, 5], [-1, 9]])], w[:, jnp.array([2, 0])]),
    "out of range": lambda w: jnp.take(w[0], jnp.array([0, 7]), axis=0, fill_value=2),
    "pairs of indices": lambda w: w[jnp.array([0, 2]), :, jnp.array([3, 1])],
    "along an axis": lambda w: jnp.take_along_axis(w, np.ones((3, 2, 4), int), axis=1),
    "tied": lambda w: w[0][jnp.array([4, 1])] @ w[0].T,
    "stacked": lambda w: lax.scan(lambda h, layer: (jnp.tanh(h @ layer) @ layer.T, h), X, w),
    "indexed": lambda w: lax.fori_loop(0, 3, lambda i, h: jnp.tanh(h @ w[i]) @ w[i].T, X),
    "while": in_loop,
    "cond": lambda w: lax.cond(jnp.sin(X).sum() > 0, lambda: X @ w[0], lambda: X @ w[1]),
    "remat": jax.checkpoint(lambda w: jnp.tanh(X @ lax.stop_gradient(w[0]))),
    "custom_vjp": lambda w: with_own_derivative(w[0]),
    "by the input": lambda w: jax.grad(lambda x: jnp.tanh(x @ w[0]).sum())(X),
    "convolution": lambda w: lax.conv(normal(2, 6, 9), w, (2,), "SAME"),
    "unused": lambda w: (jnp.sin(w), X @ w[0])[1],
}
WITHOUT_RULES = {
    "sin": lambda w: X @ jnp.sin(w[0]),
    "mul": lambda w: X @ (w[0] * normal(6, 4)),
    "div": lambda w: X @ (1 / (w[0] + 9)),
    "reshape": lambda w: w.ravel() @ normal(72),
    "dot_general": lambda w: w[0].T @ w[1],
    "convert_element_type": lambda w: X @ (w[0] * 9.1).astype(int),
    "scan": lambda w: lax.scan(lambda w, _: (w / 2, X @ w), w[0], length=2)[1],
}


@pytest.mark.parametrize("name", WITH_RULES)
def test_no_leaf_is_written_out(name):
    assert compare(WITH_RULES[name], normal(3, 6, 4)) == set()


@pytest.mark.parametrize("name", WITHOUT_RULES)
def test_an_operation_without_a_rule_is_right_and_named(name):
    assert compare(WITHOUT_RULES[name], normal(3, 6, 4)) == {name}


def test_a_cast_to_bfloat16_changes_only_the_rounding():
    def fun(w):
        return X.astype("bfloat16") @ w.astype("bfloat16")

    assert compare(fun, normal(6, 4), tolerance=0.02) == set()


class Block(linen.Module):
    @linen.compact
    def __call__(self, h, _):
        h += linen.MultiHeadDotProductAttention(2)(h)
        return h + linen.Dense(8)(linen.gelu(linen.Dense(12)(linen.LayerNorm()(h)))), None


class LinenModel(linen.Module):
    @linen.compact
    def __call__(self, tokens):
        embed = linen.Embed(10, 8)
        h = linen.RNN(linen.OptimizedLSTMCell(8))(linen.Conv(8, 3)(embed(tokens)))
        h = linen.RNN(linen.GRUCell(8))(h)
        blocks = linen.scan(
            linen.remat(Block), variable_axes={"params": 0}, split_rngs={"params": True}, length=2
        )
        return embed.attend(blocks()(h, None)[0])


TOKENS = np.array([[1, 4, 9, 2]])


@pytest.mark.slow
def test_linen():
    shapes = jax.eval_shape(LinenModel().init, KEY, TOKENS)
    params = jax.tree.map(lambda leaf: 0.3 * normal(*leaf.shape), shapes)
    found = compare(lambda params: LinenModel().apply(params, TOKENS), params, tolerance=1e-3)
    assert found == set()


def test_nnx():
    rngs = nnx.Rngs(0)
    embed, head = nnx.Embed(10, 8, rngs=rngs), nnx.Linear(8, 3, rngs=rngs)
    layers = nnx.vmap(lambda key: nnx.Linear(8, 8, rngs=nnx.Rngs(key)))(jax.random.split(KEY, 3))
    structure, params = nnx.split(nnx.List([embed, layers, head]))

    def fun(params):
        embed, layers, head = nnx.merge(structure, params)
        through = nnx.scan(lambda h, layer: jnp.tanh(layer(h)), out_axes=nnx.Carry)
        return head(through(embed(TOKENS), layers))

    assert compare(fun, params) == set()


def test_equinox():
    model = (
        eqx.nn.Embedding(10, 8, key=KEY),
        eqx.nn.MultiheadAttention(2, 8, key=KEY),
        eqx.nn.LSTMCell(8, 8, key=KEY),
        eqx.nn.MLP(8, 2, 7, 2, key=KEY),
    )
    params, rest = eqx.partition(model, eqx.is_inexact_array)

    def fun(params):
        embed, attention, cell, head = eqx.combine(params, rest)
        h = jax.vmap(embed)(TOKENS[0])
        start = jnp.zeros(8), jnp.zeros(8)
        last, _ = lax.scan(lambda state, x: (cell(x, state), None), start, attention(h, h, h))
        return head(last[0])

    assert compare(fun, params) == set()


LINKS = [
    lambda w: jnp.moveaxis(w, 0, -1),
    lambda w: w[::-1],
    lambda w: w[..., 1:] if w.shape[-1] > 1 else w,
    lambda w: w[None],
    lambda w: w[0] if w.ndim > 1 else w,
    lambda w: w.reshape(-1, w.shape[-1]),
    lambda w: w.reshape(*w.shape[:-1], -1, 2) if w.shape[-1] % 2 == 0 else w,
    lambda w: w * normal(w.shape[-1]),
    lambda w: normal(2, *w.shape) - w,
    lambda w: w + w,
    lambda w: jnp.concatenate([w, w[:1]]),
    lambda w: jnp.stack([w, -w], axis=1),
    lambda w: lax.dynamic_slice_in_dim(w, jnp.int32(1), 1),
    lambda w: w[jnp.array([0, 1, 0])],
    lambda w: w @ normal(w.shape[-1], 3),
    lambda w: jnp.tensordot(normal(2, len(w)), w, 1),
    lambda w: lax.map(lambda row: row * 2, w),
    jax.jit(jnp.tanh),
]


@pytest.mark.slow
@settings(max_examples=40)
@given(
    shape=st.lists(st.integers(1, 4), min_size=2, max_size=3),
    links=st.lists(st.sampled_from(LINKS), min_size=1, max_size=6),
    rank=st.integers(1, 3),
)
def test_generated_programs(shape, links, rank):
    def fun(w):
        for link in links:
            w = link(w)
        return w @ normal(w.shape[-1]), w

    compare(fun, normal(*shape), rank)
