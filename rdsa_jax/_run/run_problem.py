"""One run's parameters, seen as the method, the constraints and the user each see them."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from rdsa_jax._core.algorithm import Report
from rdsa_jax._core.leaves import Vector
from rdsa_jax._core.method import MethodState
from rdsa_jax._core.trees import PyTree, merge, select
from rdsa_jax._domain.domain import Domain, TreeDomain
from rdsa_jax._door.inputs import Values
from rdsa_jax._run.plan import Plan, tree_domain


class Kept(NamedTuple):
    """What an earlier release's algorithm had found. It stands in for that algorithm's state.

    It holds for a run until that takes a step.
    """

    steps_taken: Any
    hessian: Any
    standard_error: Any
    levels: Any  # of the constraints
    level_errors: Any

    def report(self) -> Report:
        constraints = (self.levels, self.level_errors) if self.levels.size else None
        return Report(self.hessian, self.standard_error, constraints=constraints)


@dataclasses.dataclass(frozen=True)
class RunProblem:
    """The problem of one run. `params` are always the leaves of `x0` that its mask leaves free."""

    plan: Plan
    shared: Values
    x0: PyTree
    args: tuple[Any, ...]

    @classmethod
    def of(cls, plan: Plan, shared: Values, own: Values) -> "RunProblem":
        x0, _, args = plan.form.assemble(shared, own)
        return cls(plan, shared, x0, args)

    @property
    def start(self) -> PyTree:
        return self.plan.form.free_part(self.x0)

    @property
    def domain(self) -> TreeDomain:
        return tree_domain(self.plan.form, self.plan.settings, self.shared, self.x0)

    def moving(self, params: PyTree) -> PyTree:
        """The leaves that the method moves, as it may have a mask of its own."""
        layout = self.plan.description.layout
        return select(layout.treedef.unflatten(layout.dtypes), params)

    def flat(self, params: PyTree) -> tuple[Domain, Array]:
        """The method's domain, and the parameters as a point in it."""
        moving = self.moving(params)
        domain = self.domain.flat(params, moving)
        return domain, domain.flatten(moving)

    def as_the_user_has_them(self, params: PyTree) -> PyTree:
        """With the frozen leaves, and each in its own kind."""
        return self.plan.form.codec.decode(self.x0, self.shared.limits, merge(params, self.x0))

    def projected(self, params: PyTree) -> PyTree:
        """Within the method's own limits, the bounds and the known constraints."""
        if (clip := self.plan.description.clip) is not None:
            params = jax.tree.map(lambda leaf: jnp.clip(leaf, *clip), params)
        if self.shared.box is not None:
            params = self.shared.box.clip(params)
        return self._feasible(jax.tree.map(jnp.asarray, params), whole=False)

    def answer(self, params: PyTree) -> PyTree:
        """With integers that still meet the known constraints once they are rounded."""
        return self._feasible(params, whole=True)

    def _feasible(self, params: PyTree, whole: bool) -> PyTree:
        if self.plan.form.known is None:
            return params
        domain, x = self.flat(params)
        assert domain.region is not None
        nearest = domain.region.project_whole(x) if whole else domain.region.settle(x)
        return merge(domain.unflatten(nearest), params)

    def findings(self, params: PyTree, state: MethodState) -> Report:
        if isinstance(state.algorithm_state, Kept):
            return state.algorithm_state.report()
        domain, _ = self.flat(params)
        return self.plan.description.algorithm.report(domain, state.algorithm_state)

    def loss_at_answer(self, params: PyTree, found: Report, last: Array) -> tuple[Array, Array]:
        """Its estimate, and a value that may count towards a target, or else infinity.

        Rounding to the feasible side can take the answer away from the `last` step's value.
        """
        domain, x = self.flat(params)
        if not (domain.whole.any() and domain.constraints):
            return last, last
        answer = domain.rounded(self.flat(self.answer(params))[1])
        if found.loss_at is not None:
            estimate, ceiling = found.loss_at(answer, last)
            return estimate.astype(last.dtype), ceiling.astype(last.dtype)
        other_integers = jnp.any(domain.whole & (domain.rounded(x) != answer))
        return last, jnp.where(other_integers, jnp.inf, last)

    def in_user_units(self, params: PyTree, lengths: Vector) -> PyTree:
        """Short `lengths` at `params`, such as error bars, from the method's vector."""
        domain, _ = self.flat(params)
        unscaled = domain.layout.unravel(domain.unscaled(lengths))
        return self.plan.form.codec.map(
            lambda coding, length, x: length * jnp.exp(x) if coding == "log" else length,
            self.x0,
            merge(unscaled, optax.tree.zeros_like(self.x0)),
            merge(params, self.x0),
        )
