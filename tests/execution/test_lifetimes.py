"""A compiled program lasts as long as its objective does."""

import dataclasses
import functools
import gc
import weakref
from typing import NamedTuple

import jax
import jax.numpy as jnp
import pytest

import rdsa_jax as rdsa
from tests.helpers import PERM
from tests.marks import slow_except


def distance(x, centre):
    return jnp.sum((x - centre) ** 2)


class Model:
    centre = 1.0

    def __call__(self, x):
        return distance(x, self.centre)


@dataclasses.dataclass(frozen=True)
class Frozen(Model):
    centre: float


class Record(NamedTuple):
    centre: float

    def loss(self, x):
        return distance(x, self.centre)


def program_of(fun, method=PERM):
    """A weak reference to what a call has compiled."""
    result = rdsa.minimize(fun, [0, 0], 40, method=method)
    return weakref.ref(result._source.session.compiled)


# Each makes something to keep, and then the objective from that.
KINDS = {
    "closure": (lambda: lambda x: distance(x, 1.0), lambda fun: fun),
    "partial": (lambda: functools.partial(distance, centre=1.0), lambda fun: fun),
    "jitted": (lambda: jax.jit(Model()), lambda fun: fun),
    "object": (Model, lambda model: model),
    "method": (Model, lambda model: model.__call__),
}


@pytest.mark.parametrize("kind", slow_except(KINDS, "closure", "partial", "method"))
def test_a_program_is_reused_until_its_objective_goes(kind):
    make, objective_of = KINDS[kind]
    kept = make()
    program = program_of(objective_of(kept))
    gc.collect()
    assert program() is not None
    assert program_of(objective_of(kept))() is program()

    objective = weakref.ref(kept)
    del kept
    gc.collect()
    assert objective() is None
    gc.collect()
    assert program() is None


@pytest.mark.slow
def test_the_defaults_shared_step_does_not_keep_its_objective():
    model = Model()
    program_of(model, method=None)
    objective = weakref.ref(model)
    del model
    gc.collect()
    assert objective() is None


RECORD = Record(1.0)


@pytest.mark.parametrize("make", [lambda: Frozen(1.0), lambda: RECORD.loss])
def test_an_objective_that_cannot_be_held_weakly_still_shares_its_program(make):
    program = program_of(make())
    gc.collect()
    assert program() is not None
    assert program_of(make())() is program()
