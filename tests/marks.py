"""Cases of a parametrized test that `make test` leaves to `make test-slow`."""

import pytest


def slow(*values, id=None):
    return pytest.param(*values, marks=pytest.mark.slow, id=id)


def slow_except(names, *quick):
    """A case for each of `names`, of which only the `quick` ones run in `make test`."""
    assert set(quick) <= set(names)
    return [name if name in quick else slow(name) for name in names]
