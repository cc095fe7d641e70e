"""Two servers in a row. It is a module so that worker processes can import it."""

import numpy as np
import simpy

PRICES = np.array([1.0, 2.0])
CUSTOMERS = 500


def cost(rates, seed):
    """The mean time that a customer spends in the system, plus the price of the service rates."""
    gaps, *work = np.random.default_rng(seed).exponential(size=(3, CUSTOMERS))
    env = simpy.Environment()
    servers, times = [simpy.Resource(env) for _ in rates], []

    def customer(arrival, durations):
        yield env.timeout(arrival)
        for server, duration in zip(servers, durations, strict=True):
            with server.request() as turn:
                yield turn
                yield env.timeout(duration)
        times.append(env.now - arrival)

    for arrival, durations in zip(np.cumsum(gaps), np.transpose(work) / rates, strict=True):
        env.process(customer(arrival, durations))
    env.run()
    return np.mean(times) + PRICES @ rates
