"""One way of timing, for physid and for its peers."""

import statistics
import time

_TURNS = 5


def timed(action):
    began = time.perf_counter()
    return action(), time.perf_counter() - began


def turn(action, budget):
    """The seconds of each call within the budget, and of at least one."""
    times, end = [], time.perf_counter() + budget
    while not times or time.perf_counter() < end:
        began = time.perf_counter()
        action()
        times.append(time.perf_counter() - began)
    return times


def medians(actions, budget=1.0):
    """Each one's median seconds. They take turns, so that a busy moment slows all alike.

    An action that runs in another process has a `turn` of its own.
    """
    times = {name: [] for name in actions}
    for _ in range(_TURNS):
        for name, action in actions.items():
            share = budget / _TURNS
            times[name] += action.turn(share) if hasattr(action, "turn") else turn(action, share)
    return {name: statistics.median(own) for name, own in times.items()}
