"""Which constraints are of which kind. These are NumPy values, so Python may branch on them.

A *known* constraint is a function that can be computed anywhere. A *noisy* one is returned by the
objective, so it is seen only where the loss is measured. The known ones are listed first.
"""

import numpy as np

from rdsa_jax._domain.domain import Domain


def noisy_mask(domain: Domain, count: int) -> np.ndarray:
    """Which of `count` constraints are noisy."""
    known_count = 0 if domain.region is None else len(domain.region.equal)
    return np.arange(count) >= known_count


def equality_mask(domain: Domain, count: int) -> np.ndarray:
    """Which of `count` constraints are equalities. Only a known one can be."""
    among_known = np.zeros(0, bool) if domain.region is None else domain.region.equal
    noisy_count = count - len(among_known)
    return np.pad(among_known, (0, noisy_count), constant_values=False)


def has_rounding(domain: Domain, count: int) -> bool:
    """Whether any of `count` constraints is seen only at points whose integers were rounded."""
    has_integers = domain.whole.any()
    has_noisy_constraints = noisy_mask(domain, count).any()
    return bool(has_integers and has_noisy_constraints)
