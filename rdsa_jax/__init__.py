"""Minimize a function that you can only measure with noise."""

from rdsa_jax import paper, plot
from rdsa_jax._api.ask_tell import AskTell
from rdsa_jax._api.estimates import gradient, hessian
from rdsa_jax._api.methods import (
    auto,
    estimate_gradient,
    estimate_newton_direction,
    first_order,
    global_search,
    natural_gradient,
    second_order,
)
from rdsa_jax._api.minimize import minimize
from rdsa_jax._api.scipy_method import scipy_method
from rdsa_jax._api.solver import Solver
from rdsa_jax._door.host import host
from rdsa_jax._door.kinds import integer, real
from rdsa_jax._door.measured import Measured
from rdsa_jax._door.per_step import per_step
from rdsa_jax._door.result import Result, Status
from rdsa_jax._door.runs import per_run
from rdsa_jax._door.stop import Stop
from rdsa_jax._schemes.custom import custom_scheme
from rdsa_jax._schemes.dense import (
    asymmetric_bernoulli,
    bernoulli,
    gaussian,
    hadamard,
    lexicographic,
    uniform,
)
from rdsa_jax._schemes.low_rank import low_rank
from rdsa_jax._schemes.permutation import permutation, permutation_pairs, two_permutations
from rdsa_jax._schemes.spherical import q_gaussian, sphere

__version__ = "0.2.0"
__all__ = [
    "AskTell",
    "Measured",
    "Result",
    "Solver",
    "Status",
    "Stop",
    "asymmetric_bernoulli",
    "auto",
    "bernoulli",
    "custom_scheme",
    "estimate_gradient",
    "estimate_newton_direction",
    "first_order",
    "gaussian",
    "global_search",
    "gradient",
    "hadamard",
    "hessian",
    "host",
    "integer",
    "lexicographic",
    "low_rank",
    "minimize",
    "natural_gradient",
    "paper",
    "per_run",
    "per_step",
    "permutation",
    "permutation_pairs",
    "plot",
    "q_gaussian",
    "real",
    "scipy_method",
    "second_order",
    "sphere",
    "two_permutations",
    "uniform",
]
