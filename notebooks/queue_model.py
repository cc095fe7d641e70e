"""Two servers in a row. It is a module so that worker processes can import it."""

import numpy as np
import simpy

PRICES = np.array([1.0, 2.0])
CUSTOMERS = 300


def cost(rates, seed):
    """The mean time that a customer spends in the system, plus the price of the service rates."""
    rng = np.random.default_rng(seed)
    gaps, *work = rng.exponential(size=(3, CUSTOMERS))
    gaps[0] = 1e-9  # An arrival sees the steady state, if the clock starts with it.
    # An empty start would flatter slow servers. In the steady state each holds a geometric number.
    present = np.floor(rng.exponential(size=2) / np.log(rates)).astype(int)
    backlog = rng.exponential(size=(2, 1000, 2)) / rates
    env = simpy.Environment()
    servers, times = [simpy.Resource(env) for _ in rates], []

    def customer(arrival, durations, first=0):
        yield env.timeout(arrival)
        for server, duration in zip(servers[first:], durations[first:], strict=True):
            with server.request() as turn:
                yield turn
                yield env.timeout(duration)
        if arrival:
            times.append(env.now - arrival)

    for first in (1, 0):
        for durations in backlog[first, : present[first]]:
            env.process(customer(0, durations, first))
    for arrival, durations in zip(np.cumsum(gaps), np.transpose(work) / rates, strict=True):
        env.process(customer(arrival, durations))
    env.run()
    return np.mean(times) + PRICES @ rates
