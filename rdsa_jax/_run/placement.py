"""Where a JAX objective's run takes place, given where the user has put its arrays.

A run *spans* the user's mesh if its start or its data is split over that, or if its objective can
only be traced there. Each step is then one program for the whole mesh, which JAX partitions. Any
other run is free to share out its runs or its points among the devices.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from rdsa_jax._core.jax_settings import callers_mesh, embedding_constants, on_one_device
from rdsa_jax._core.jaxprs import constants_in
from rdsa_jax._core.trees import is_placed, unplaced
from rdsa_jax._door.inputs import Inputs, Values
from rdsa_jax._door.result import Result
from rdsa_jax._run.cache import NEEDS, cached

_WHOLE = PartitionSpec()


@dataclasses.dataclass(frozen=True)
class Placement:
    devices: tuple[Any, ...]  # The first local one holds whatever is not spread over them.
    mesh: Mesh | None = None  # the user's, on which the result is returned
    spans_mesh: bool = False
    specs: tuple[PartitionSpec, ...] = ()  # on that mesh, for one run's leaves of `(x0, args)`
    # Whether the objective closes over arrays that lie on other devices than its steps may.
    moves_constants: bool = False

    @property
    def home(self) -> Any:
        return next(filter(_is_local, self.devices))

    @property
    def sharing(self) -> tuple[Any, ...]:
        """The devices that may share out a step's points. That would gather a split array."""
        return (self.home,) if self.spans_mesh else self.devices

    @contextlib.contextmanager
    def context(self) -> Iterator[None]:
        """The JAX settings under which the run is traced, built and reported."""
        with contextlib.ExitStack() as stack:
            if self.spans_mesh:
                stack.enter_context(jax.set_mesh(self.mesh))
            elif self.home != jax.local_devices()[0]:
                stack.enter_context(jax.default_device(self.home))
            if self.moves_constants:
                stack.enter_context(embedding_constants())
            yield

    def on_mesh(self, *spec: Any) -> NamedSharding:
        assert self.mesh is not None
        return NamedSharding(self.mesh, PartitionSpec(*spec))

    def put_inputs(self, inputs: Inputs) -> Inputs:
        if self.spans_mesh:
            shared = self._put_values(inputs.shared, leading=())
            own = self._put_values(inputs.own, leading=(None,))
        else:
            shared, own = jax.tree.map(self._brought_home, (inputs.shared, inputs.own))
        return inputs._replace(shared=shared, own=own)

    def put_result(self, result: Result) -> Result:
        """On the user's mesh, with whatever is shaped like the start sharded as that was."""
        if self.mesh is None:
            return result

        def like_start(tree: Any) -> Any:
            """Axes of runs and of records come first. A history has no frozen leaves."""
            starts = jax.tree.leaves(result.x)
            structure: Any = jax.tree.structure(result.x)
            run_axes = np.ndim(result.nit)
            shardings = []
            parts = structure.flatten_up_to(tree)
            for part, start, spec in zip(parts, starts, self.specs, strict=False):
                leading = (None,) * (np.ndim(part) - start.ndim + run_axes)
                shardings.append(None if part is None else self.on_mesh(*leading, *spec))
            return structure.unflatten(shardings)

        wanted = jax.tree.map(lambda _: self.on_mesh(), result)
        wanted = dataclasses.replace(wanted, x=like_start(result.x))
        if result.x_stderr is not None:
            wanted = dataclasses.replace(wanted, x_stderr=like_start(result.x_stderr))
        if result.history is not None:
            history = wanted.history._replace(x=like_start(result.history.x))  # type: ignore[union-attr]
            wanted = dataclasses.replace(wanted, history=history)
        return jax.tree.map(jax.device_put, result, wanted)

    def _put_values(self, values: Values, leading: tuple[None, ...]) -> Values:
        leaves = [
            None if leaf is None else jax.device_put(leaf, self.on_mesh(*leading, *spec))
            for leaf, spec in zip(values.leaves, self.specs, strict=True)
        ]
        others = jax.device_put(values._replace(leaves=[]), self.on_mesh())
        return others._replace(leaves=leaves)

    def _brought_home(self, leaf: Any) -> Any:
        """By way of the host, since `device_put` would leave a mesh in the array's type."""
        is_home = is_placed(leaf) and leaf.sharding == on_one_device(self.home)
        return leaf if is_home and all(map(_is_local, self.devices)) else unplaced(leaf)


class _Needs(NamedTuple):
    """What a trace of the objective shows."""

    mesh_context: bool  # whether it can be traced only under `jax.set_mesh`
    constants: list[Any]  # the shardings of the placed arrays that it closes over


def choose_placement(
    trace: Callable[[Inputs], Any], known_as: Any, inputs: Inputs, devices: tuple[Any, ...]
) -> Placement:
    """No device but `devices` will be used.

    `trace` gives the objective's jaxpr. What it shows is remembered under the tuple `known_as`,
    unless that is None.
    """
    given = _shardings(inputs)
    mesh = _mesh_of(given) or callers_mesh()
    if mesh is None and jax.device_count() == 1 and jax.default_backend() == "cpu":
        return Placement(devices)  # There is no choice, and a trace would slow a short run.
    is_split = any(any(_spec_on(mesh, sharding)) for sharding in given)
    if is_split and _is_within(mesh, devices):
        return _spanning(mesh, given)

    needs = _needs(trace, known_as, inputs, callers_mesh() or mesh)
    typed_mesh = _mesh_of([s for s in needs.constants if _has_explicit_axes(s)])
    if typed_mesh is not None or needs.mesh_context:
        mesh = typed_mesh or callers_mesh() or mesh
        _check_within(mesh, devices)
        return _spanning(mesh, given)
    split_mesh = _mesh_of([s for s in needs.constants if not s.is_fully_replicated])
    if _is_within(split_mesh, devices):
        return _spanning(split_mesh, given)

    mesh = mesh or _mesh_of(needs.constants)
    return Placement(
        devices=_led_by_holder(devices, [*filter(None, given), *needs.constants]),
        mesh=mesh if _is_within(mesh, devices) else None,
        specs=(_WHOLE,) * len(given),
        moves_constants=any(s.device_set != set(devices) for s in needs.constants),
    )


def _spanning(mesh: Mesh | None, given: Sequence[Any]) -> Placement:
    assert mesh is not None
    return Placement(
        devices=tuple(mesh.devices.flat),
        mesh=mesh,
        spans_mesh=True,
        specs=tuple(_spec_on(mesh, sharding) for sharding in given),
    )


def _needs(
    trace: Callable[[Inputs], Any], known_as: Any, inputs: Inputs, mesh: Mesh | None
) -> _Needs:
    def look() -> _Needs:
        try:
            traced, mesh_context = trace(_outline(inputs)), False
        except Exception:
            if mesh is None:
                raise
            # If the mesh was not what it lacked, it raises again.
            with jax.set_mesh(mesh):
                traced, mesh_context = trace(_outline(inputs)), True
        constants = [array.sharding for array in constants_in(traced) if is_placed(array)]
        return _Needs(mesh_context=mesh_context, constants=constants)

    if known_as is None:
        return look()
    return cached(look, (*known_as, inputs.form, mesh), (inputs.shared, inputs.own), NEEDS)


def _outline(inputs: Inputs) -> Inputs:
    """With only the shape and dtype of each shared array that is placed."""

    def outline(leaf: Any) -> Any:
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if is_placed(leaf) else leaf

    return inputs._replace(shared=jax.tree.map(outline, inputs.shared))


def _shardings(inputs: Inputs) -> list[Any]:
    """For one run's part of each leaf of `(x0, args)`, or None if that is not placed."""
    found = []
    for shared, own in zip(inputs.shared.leaves, inputs.own.leaves, strict=True):
        leaf = shared if own is None else own
        sharding = leaf.sharding if is_placed(leaf) else None
        if own is not None and isinstance(sharding, NamedSharding):
            sharding = NamedSharding(sharding.mesh, PartitionSpec(*sharding.spec[1:]))
        found.append(sharding)
    return found


def _mesh_of(shardings: Sequence[Any]) -> Mesh | None:
    """The first over which something is split, or else the first of all."""
    named = [sharding for sharding in shardings if isinstance(sharding, NamedSharding)]
    split = [sharding for sharding in named if any(sharding.spec)]
    return next((sharding.mesh for sharding in split + named), None)  # type: ignore[return-value]


def _spec_on(mesh: Mesh | None, sharding: Any) -> PartitionSpec:
    is_on_mesh = isinstance(sharding, NamedSharding) and sharding.mesh == mesh
    return sharding.spec if is_on_mesh else _WHOLE


def _has_explicit_axes(sharding: Any) -> bool:
    return isinstance(sharding, NamedSharding) and bool(sharding.mesh.explicit_axes)


def _is_local(device: Any) -> bool:
    return device.process_index == jax.process_index()


def _is_within(mesh: Mesh | None, devices: tuple[Any, ...]) -> bool:
    return mesh is not None and set(mesh.devices.flat) <= set(filter(_is_local, devices))


def _check_within(mesh: Mesh | None, devices: tuple[Any, ...]) -> None:
    assert mesh is not None
    if not _is_within(mesh, devices):
        raise ValueError(
            f"The objective needs the mesh of devices {mesh.device_ids.ravel().tolist()}, but this "
            f"run may use only {[d.id for d in devices if _is_local(d)]} as a mesh. Leave out "
            "devices=, or put the objective's arrays on those. For a mesh of several processes, "
            "call the method's update in your own jit."
        )


def _led_by_holder(devices: tuple[Any, ...], shardings: Sequence[Any]) -> tuple[Any, ...]:
    """If one of them holds all that the user has placed, the result is wanted there too."""
    holders = {device for sharding in shardings for device in sharding.device_set}
    if len(holders) != 1 or not all(map(_is_local, devices)):
        return devices
    return tuple(sorted(devices, key=lambda device: device not in holders))
