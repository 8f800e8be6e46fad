"""How long to sleep between polls. MPI's own waits spin, so we poll and sleep."""

import math

#: A sleep is a share of the time waited so far, which bounds both the delay that it adds and the polls.
_SLEEP_SHARE = 1 / 16
_SHORTEST_SLEEP = 2e-5
LONGEST_SLEEP = 5e-3
#: That a worker loses to a poll on its core, with the cache that it must fill again.
_POLL_SECONDS = 1e-4


def sleep_after(seconds_waited: float) -> float:
    return min(max(_SLEEP_SHARE * seconds_waited, _SHORTEST_SLEEP), LONGEST_SLEEP)


def usual_wait_after(usual: float, seconds_waited: float) -> float:
    """It falls at once and rises slowly, since a rank that wakes from a stall has many prompt packets."""
    return min(seconds_waited, 2 * usual + _SHORTEST_SLEEP / _SLEEP_SHARE)


def sleep_beside_work(seconds_between_packets: float) -> float:
    """Where polls take a core from a worker. They then cost it as much as sleep costs a packet's sender."""
    return min(math.sqrt(2 * _POLL_SECONDS * seconds_between_packets), LONGEST_SLEEP)
