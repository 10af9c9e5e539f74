"""One way of timing, for physid and for its peers."""

import time


def seconds(action, budget=2.0):
    """The time that a tenth of the calls beat, since a shared machine only ever adds time."""
    action()
    times, end = [], time.perf_counter() + budget
    while len(times) < 3 or time.perf_counter() < end:
        began = time.perf_counter()
        action()
        times.append(time.perf_counter() - began)
    return sorted(times)[len(times) // 10]
