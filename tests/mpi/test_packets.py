"""What travels between ranks, and how much of it."""

import pickle

import numpy as np
import pytest

from adsaga._cluster.mpi import backoff
from adsaga._cluster.remote.codec import Codec
from adsaga._cluster.remote.errors import Failure
from adsaga._cluster.remote.packets import Kind

SIZE = 10_000


def deliver(sender, receiver, kind, body):
    parts = [part.copy() for part in sender.encode(kind, body)]
    return receiver.decode(kind, parts), sum(map(len, parts))


@pytest.mark.parametrize(("n_non_zeros", "most_bytes"), [(0, 8), (100, 1208), (SIZE // 2, 8 * SIZE)])
def test_a_message_costs_its_non_zeros_or_its_length(n_non_zeros, most_bytes):
    message = np.zeros(SIZE)
    message[np.random.default_rng(0).choice(SIZE, n_non_zeros, replace=False)] = np.nan
    received, n_bytes = deliver(Codec(), Codec(), Kind.MESSAGE, message)
    np.testing.assert_array_equal(received, message)
    assert n_bytes <= most_bytes


def test_a_state_costs_what_changed_since_the_last():
    sender, receiver = Codec(), Codec()
    first = np.arange(1.0, SIZE + 1)
    states = [first, np.where(first % 1000, first, 0), -first, np.zeros(SIZE + 1)]
    received, costs = zip(*(deliver(sender, receiver, Kind.STATE, state) for state in states), strict=True)
    np.testing.assert_equal(list(received), states)  # the earlier ones too, which a worker may still hold
    assert costs == (8 * SIZE, 8 + 12 * 10, 8 * SIZE, 8)


def test_large_arrays_travel_beside_the_pickle_uncopied():
    answer = 3, np.ones((200, 50), order="F"), {"small": np.arange(3)}
    stream, buffer = Codec().encode(Kind.ANSWER, answer)
    assert len(stream) < 1000
    assert np.shares_memory(buffer, answer[1])
    received, _ = deliver(Codec(), Codec(), Kind.ANSWER, answer)
    np.testing.assert_equal(received, answer)
    assert received[1].flags.writeable  # answers are added up in place


@pytest.mark.parametrize(
    ("error", "kind", "message"),
    [
        (MemoryError(), MemoryError, "rank 2: MemoryError"),
        (np.linalg.LinAlgError("singular"), ValueError, "rank 2: LinAlgError: singular"),
        (type("Local", (Exception,), {})("odd"), RuntimeError, "rank 2: Local: odd"),
        (
            UnicodeDecodeError("ascii", b"\xff", 0, 1, "no"),
            UnicodeError,
            "rank 2: UnicodeDecodeError: 'ascii'",
        ),
    ],
)
def test_any_error_arrives_as_a_built_in_one(error, kind, message):
    arrived = pickle.loads(pickle.dumps(Failure.of(error, "rank 2"))).exception()
    assert type(arrived) is kind
    assert str(arrived).startswith(message)


def test_one_stall_leaves_the_polls_prompt_and_many_long_waits_make_them_rare():
    usual = backoff.usual_wait_after(2e-4, seconds_waited=0.5)
    assert backoff.sleep_after(usual) < 1e-4
    for _ in range(10):
        usual = backoff.usual_wait_after(usual, seconds_waited=0.5)
    assert backoff.sleep_after(usual) == backoff.LONGEST_SLEEP
    assert backoff.sleep_after(backoff.usual_wait_after(usual, seconds_waited=2e-4)) < 1e-4
