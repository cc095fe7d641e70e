"""Tests that need four devices. `test_devices.py` runs them in a process of their own."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import rdsa_jax as rdsa

SPSA = rdsa.first_order(rdsa.bernoulli(directions=3), 0.01, 0.01)
METHODS = {
    "spsa": SPSA,
    "gaussian": rdsa.first_order(rdsa.gaussian(directions=3), 0.01, 0.01),
    "low_rank": rdsa.first_order(rdsa.low_rank(directions=3), 0.01, 0.01),
    "adam": optax.chain(rdsa.estimate_gradient(rdsa.bernoulli(), 0.01), optax.adam(1e-3)),
    "default": rdsa.auto(),
}
AXES = {"auto": AxisType.Auto, "explicit": AxisType.Explicit}
# The two matrices have one shape and are split in different ways.
SPECS = {"bias": P("d"), "down": P("d", None), "up": P(None, "d")}
LARGE, SMALL = 92, 4  # widths of the model
DATA = np.random.default_rng(0).normal(size=(1024, 4)).astype("float32")


@pytest.fixture(params=AXES)
def mesh(request):
    return jax.make_mesh((4,), ("d",), axis_types=(AXES[request.param],))


def put(array, mesh, spec=P()):  # noqa: B008
    return jax.device_put(array, NamedSharding(mesh, spec))


def model(width, mesh=None):
    draw = functools.partial(np.random.default_rng(1).normal, 0, width**-0.5)
    weights = {"bias": draw(width), "down": draw((width, width)), "up": draw((width, width))}
    weights = {name: leaf.astype("float32") for name, leaf in weights.items()}
    return weights if mesh is None else {k: put(weights[k], mesh, SPECS[k]) for k in weights}


def loss(weights):
    inputs = jnp.cos(jnp.arange(3.0)[:, None] + jnp.arange(len(weights["bias"])))
    hidden = jnp.tanh(inputs @ weights["up"] + weights["bias"])
    whole = P() if any(jax.typeof(hidden).sharding.spec) else None
    return jnp.mean((jnp.dot(hidden, weights["down"], out_sharding=whole) - 1) ** 2)


def assert_sharded(tree, mesh, leading=0):
    for name, leaf in tree.items():
        wanted = NamedSharding(mesh, P(*[None] * leading, *SPECS[name]))
        assert leaf.sharding.is_equivalent_to(wanted, leaf.ndim), (name, leaf.sharding)


def assert_no_whole_matrix(state, program):
    """A partitioned program lists the shapes that one device holds."""
    for leaf in jax.tree.leaves(state):
        assert leaf.addressable_shards[0].data.shape[-2:] != (LARGE, LARGE)
    text = program.as_text()
    assert not re.findall(rf".*f32\[[\d,]*(?:{LARGE},{LARGE}|{LARGE**2})[\d,]*\].*", text)


def assert_close(found, right):
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=2e-3), found, right)


@functools.cache
def on_one_device(name, width):
    method = METHODS[name]
    return rdsa.minimize(loss, model(width), 80, method=method, devices=jax.devices()[0])


@pytest.mark.parametrize("name", METHODS)
def test_minimize_keeps_a_model_sharded(mesh, name):
    result = rdsa.minimize(loss, model(LARGE, mesh), 80, method=METHODS[name])
    assert_sharded(result.x, mesh)
    assert_sharded(result.history.x, mesh, leading=1)
    session = result._source.session
    for program in session.compiled._executables.values():
        assert_no_whole_matrix(session.run_state(), program)
    assert_close(result.x, on_one_device(name, LARGE).x)


@pytest.mark.parametrize("width", [SMALL, LARGE])
@pytest.mark.parametrize("name", METHODS)
def test_update_keeps_a_model_sharded(mesh, name, width):
    method, weights = METHODS[name], model(width, mesh)

    def step(weights, state):
        updates, state = method.update(None, state, weights, value_fn=loss, key=0)
        return optax.apply_updates(weights, updates), updates, state

    with jax.set_mesh(mesh):
        state = method.init(weights)
        program = jax.jit(step).lower(weights, state).compile()
        weights, updates, state = program(weights, state)
    assert_sharded(weights, mesh)
    assert_sharded(updates, mesh)
    assert_no_whole_matrix(state, program)


@pytest.mark.parametrize("width", [SMALL, LARGE])
def test_update_outside_jit(mesh, width):
    weights = model(width, mesh)
    with jax.set_mesh(mesh):
        updates, _ = SPSA.update(None, SPSA.init(weights), weights, value_fn=loss, key=0)
    assert_sharded(updates, mesh)


@pytest.mark.parametrize("width", [SMALL, LARGE])
def test_runs_bounds_remeasuring_and_checkpoints(mesh, width, tmp_path):
    mask = {"bias": False, "down": True, "up": True}
    options = {"method": SPSA, "runs": 3, "remeasure": 4, "bounds": (-1, 1), "mask": mask}
    right = rdsa.minimize(loss, model(width), 44, devices=jax.devices()[0], **options)
    run = functools.partial(rdsa.minimize, loss, model(width, mesh), checkpoint=tmp_path, **options)
    run(24, callback=lambda so_far: assert_sharded(so_far.x, mesh, leading=1))
    found = run(48)
    assert_sharded(found.x, mesh, leading=1)
    assert_close((found.x, found.fun), (right.x, right.fun))


def test_a_checkpoint_moves_onto_a_mesh(mesh, tmp_path):
    run = functools.partial(rdsa.minimize, loss, budget=80, method=SPSA, checkpoint=tmp_path)
    run(model(LARGE), callback=lambda _: True)
    found = run(model(LARGE, mesh))
    assert_sharded(found.x, mesh)
    assert_close(found.x, on_one_device("spsa", LARGE).x)


STACK_SPECS = {"embed": P(None, "m"), "inner": P(None, "d", "m"), "outer": P(None, "m", "d")}


def stack_loss(weights, tokens):
    """An embedding that is tied to the output, around layers with heads that are scanned."""
    is_typed = any(jax.typeof(tokens).sharding.spec)
    by_row = P("d") if is_typed else None

    def layer(state, matrices):
        inner, outer = matrices
        hidden = jnp.dot(state, inner, out_sharding=P("d", None, "m") if is_typed else None)
        heads = jnp.tanh(hidden.reshape(*tokens.shape, 4, -1)).reshape(hidden.shape)
        return state + jnp.dot(heads, outer, out_sharding=by_row), None

    state = weights["embed"].at[tokens].get(out_sharding=by_row)
    state, _ = jax.lax.scan(layer, state, (weights["inner"], weights["outer"]))
    logits = jnp.einsum("btw,vw->btv", state, weights["embed"], out_sharding=by_row)
    return jnp.mean(jax.nn.logsumexp(logits, axis=-1) - logits[..., 0])


@pytest.mark.parametrize("axes", AXES)
def test_low_rank_probes_of_a_stack_on_a_mesh_of_two_axes(axes, caplog):
    caplog.set_level("INFO", "rdsa_jax.low_rank")
    mesh = jax.make_mesh((2, 2), ("d", "m"), axis_types=(AXES[axes],) * 2)
    rng = np.random.default_rng(0)
    shapes = {"embed": (140, 64), "inner": (2, 64, 80), "outer": (2, 80, 64)}
    weights = {name: rng.normal(0, 0.1, shape).astype("float32") for name, shape in shapes.items()}
    tokens = rng.integers(140, size=(6, 5))
    run = functools.partial(rdsa.minimize, stack_loss, budget=24, method=METHODS["low_rank"])
    right = run(weights, args=tokens, devices=jax.devices()[0])
    weights = {name: put(leaf, mesh, STACK_SPECS[name]) for name, leaf in weights.items()}
    found = run(weights, args=put(tokens, mesh, P("d")))
    assert_close(found.x, right.x)
    assert "written out" not in caplog.text
    for name, leaf in found.x.items():
        assert leaf.sharding.is_equivalent_to(weights[name].sharding, leaf.ndim)


SMALL_CASES = {
    "default": {},
    "second order": {"method": rdsa.second_order(rdsa.bernoulli(), 0.01, 0.1)},
    "calibrated": {"method": rdsa.first_order(rdsa.bernoulli()), "stop": rdsa.Stop(fun=-1.0)},
}


@pytest.mark.parametrize("case", SMALL_CASES)
def test_a_small_sharded_model(mesh, case):
    def bowl(x):
        return jnp.sum((x - jnp.arange(4)) ** 2)

    start, options = np.ones(4, "float32"), SMALL_CASES[case]
    found = rdsa.minimize(bowl, put(start, mesh, P("d")), 200, **options)
    assert found.x.sharding.spec == P("d")
    assert_close(found.x, rdsa.minimize(bowl, start, 200, **options).x)


def test_a_sharded_start_for_each_run(mesh):
    starts = np.random.default_rng(0).normal(size=(4, 4)).astype("float32")
    right = fit(DATA, rdsa.per_run(starts))
    assert_close(fit(DATA, rdsa.per_run(put(starts, mesh, P(None, "d")))).x, right.x)
    assert_close(fit(DATA, rdsa.per_run(put(starts, mesh))).x, right.x)


def test_a_host_objective_takes_a_sharded_start(mesh):
    on_host = rdsa.host(lambda weights: float(np.sum(np.asarray(weights["up"]) ** 2)))
    options = {"method": SPSA, "mask": {"bias": False, "down": True, "up": True}}
    found = rdsa.minimize(on_host, model(SMALL, mesh), 12, **options)
    assert_close(found.x, rdsa.minimize(on_host, model(SMALL), 12, **options).x)


def fit(data, start=None, **options):
    start = np.zeros(4, "float32") if start is None else start
    return rdsa.minimize(lambda x: jnp.mean((data @ x - 1) ** 2), start, 40, method=SPSA, **options)


@pytest.mark.parametrize("spec", [P(), P("d")])
def test_data_on_a_mesh(mesh, spec):
    data, right = put(DATA, mesh, spec), fit(DATA, runs=4)
    assert_close(fit(data, runs=4).x, right.x)
    in_args = rdsa.minimize(
        lambda x, data: jnp.mean((data @ x - 1) ** 2), np.zeros(4), 40, method=SPSA, args=data
    )
    assert_close(in_args.x, right.x[0])
    assert (data @ in_args.x).shape == (len(DATA),)


@pytest.mark.parametrize("runs", [None, 4])
def test_data_on_one_device(runs):
    second = jax.devices()[1]
    found = fit(jax.device_put(DATA, second), runs=runs)
    assert found.x.devices() == {second}
    assert_close(found.x, fit(DATA, runs=runs).x)


def test_a_replicated_model_with_frozen_arrays(mesh):
    options = {"method": SPSA, "runs": 4, "mask": {"bias": False, "down": True, "up": True}}
    found = rdsa.minimize(loss, put(model(SMALL), mesh), 40, **options)
    assert found.x["bias"].sharding.is_equivalent_to(NamedSharding(mesh, P()), 2)
    assert_close(found.x, rdsa.minimize(loss, model(SMALL), 40, **options).x)


def test_under_set_mesh(mesh):
    def on_rows(x):
        constrain = jax.sharding.reshard if mesh.explicit_axes else jax.lax.with_sharding_constraint
        return jnp.mean((constrain(DATA @ x, P("d")) - 1) ** 2)

    right = fit(DATA).x
    with jax.set_mesh(mesh):
        found = rdsa.minimize(on_rows, jnp.zeros(4), 40, method=SPSA).x + 0, fit(DATA).x + 0
    assert_close(found, (right, right))


def test_only_the_chosen_devices_are_used():
    chosen = jax.devices()[2:]
    result = fit(jax.device_put(DATA, jax.devices()[0]), runs=8, devices=chosen)
    for leaf in jax.tree.leaves(result):
        assert leaf.devices() <= set(chosen)


def test_a_mesh_outside_the_chosen_devices_is_refused():
    mesh = jax.make_mesh((4,), ("d",), axis_types=(AxisType.Explicit,))
    with pytest.raises(ValueError, match="needs the mesh of devices"):
        fit(put(DATA, mesh, P("d")), devices=jax.devices()[2:])


def test_gradient_of_a_sharded_model(mesh):
    estimate = functools.partial(rdsa.gradient, loss, scheme=rdsa.bernoulli(), delta=0.1, key=0)
    assert_close(estimate(model(SMALL, mesh)), estimate(model(SMALL)))


@pytest.mark.parametrize("compiled", [False, True])
def test_solver_is_told_sharded_values(mesh, compiled):
    four_points = rdsa.first_order(rdsa.bernoulli(directions=2), 0.01, 0.01)
    solver = rdsa.Solver(np.zeros(4, "float32"), method=four_points)
    tell = jax.jit(solver.tell) if compiled else solver.tell
    values = np.arange(4, dtype="float32")
    right = solver.result(solver.tell(solver.init(0), values)).x
    with jax.set_mesh(mesh):
        state = tell(tell(solver.init(0), put(values, mesh, P("d"))), put(0 * values, mesh, P("d")))
        found = solver.result(state).x
    assert_close(found, right)


def test_minimize_inside_jit(mesh, caplog):
    with jax.set_mesh(mesh):
        found = jax.jit(lambda x: rdsa.minimize(loss, x, 80, method=SPSA).x)(model(LARGE, mesh))
    assert_sharded(found, mesh)
    assert_close(found, on_one_device("spsa", LARGE).x)
    assert not caplog.records


def test_minimize_inside_shard_map(mesh, caplog):
    def solve(targets):
        return rdsa.minimize(lambda x: jnp.sum((x - targets) ** 2), jnp.zeros(1), 40, method=SPSA).x

    targets = np.arange(4, dtype="float32")
    mapped = functools.partial(jax.shard_map, solve, mesh=mesh, in_specs=P("d"), out_specs=P("d"))
    with pytest.raises(TypeError, match="check_vma=False"):
        jax.jit(mapped())(put(targets, mesh, P("d")))
    found = jax.jit(mapped(check_vma=False))(put(targets, mesh, P("d")))
    assert_close(found, jax.vmap(solve)(targets[:, None])[:, 0])
    assert not caplog.records
