"""The compiled loop of a run that spans the user's mesh. Every device takes part in every run."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import AxisType, Mesh, NamedSharding

from rdsa_jax._core.jaxprs import Footprint
from rdsa_jax._door.inputs import Inputs, Values
from rdsa_jax._run.device_session import CompiledLoop
from rdsa_jax._run.placement import Placement
from rdsa_jax._run.program import RunState
from rdsa_jax._run.tiles import Loop, exact_tiling


class MeshLoop(CompiledLoop):
    """Its inputs are on the mesh already, and its state is one block, sharded as the start is."""

    def __init__(
        self, loop: Loop, inputs: Inputs, placement: Placement, run_chunk_size: int | None
    ) -> None:
        super().__init__(loop, inputs, placement, run_chunk_size)
        start = jax.vmap(loop.program.start, (None, 0))
        self._state_shardings = _shardings_of(start, placement, inputs.shared, inputs.own)
        self.start = jax.jit(start, out_shardings=self._state_shardings)

    def _divide_work(self, runs: int, size: Footprint, run_chunk_size: int | None) -> None:
        self.devices = self.placement.devices
        self.sharded = self.shares_work = False
        self.threads = 1
        self.tiling = exact_tiling(runs, size, self.devices[0].platform == "cpu", run_chunk_size)

    def place_inputs(self, inputs: Inputs) -> tuple[Values, list[Values]]:
        return inputs.shared, [inputs.own]

    def scatter(self, tree: RunState) -> list[RunState]:
        return [jax.device_put(tree, self._state_shardings)]

    def _compile(self, loop: Loop, stage: int, example: tuple[Any, ...]) -> Callable[..., RunState]:
        advance = functools.partial(loop.advance, self.tiling, stage)
        as_given = jax.tree.map(lambda leaf: leaf.sharding, example[2])
        jitted = jax.jit(advance, out_shardings=as_given, donate_argnums=(2,) * self.in_place)
        return jitted.lower(*example).compile()


def _shardings_of(start: Callable[..., RunState], placement: Placement, *values: Values) -> Any:
    """A sharding for each leaf of the first state, which follows the leaf that it was made like.

    On Auto axes nothing ties `zeros_like(weights)` to the weights, and every device would hold all
    of it. On Explicit axes the types do, so the start is traced as if all axes were those.
    """
    mesh = placement.mesh
    assert mesh is not None
    explicit = Mesh(mesh.devices, mesh.axis_names, (AxisType.Explicit,) * len(mesh.axis_names))

    def retyped(leaf: Any) -> jax.ShapeDtypeStruct:
        sharding = NamedSharding(explicit, leaf.sharding.spec)
        weak_type = jax.typeof(leaf).weak_type
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding, weak_type=weak_type)

    try:
        with jax.set_mesh(explicit):
            traced, state = jax.make_jaxpr(start, return_shape=True)(*jax.tree.map(retyped, values))
    except Exception:  # The user's `init` or constraints may be valid only on Auto axes.
        return jax.jit(start).lower(*values).compile().output_shardings
    shardings = [placement.on_mesh(*aval.sharding.spec) for aval in traced.out_avals]
    return jax.tree.unflatten(jax.tree.structure(state), shardings)
