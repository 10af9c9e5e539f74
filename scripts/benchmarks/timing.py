"""One way of timing, for physid and for its peers."""

import statistics
import time


def seconds(action, budget=1.0):
    """The median time of a call, after one call to warm up."""
    action()
    times, end = [], time.perf_counter() + budget
    while len(times) < 3 or time.perf_counter() < end:
        began = time.perf_counter()
        action()
        times.append(time.perf_counter() - began)
    return statistics.median(times)
