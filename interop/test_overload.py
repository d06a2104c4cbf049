"""Our five servers with more work than they can do. `bench/overload.py` measures their goodput."""

import contextlib
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import BUSY, CANCELLED, TIMEOUT, WORKERS
from test_limits import PING_REQ, PING_RES, wait_until
from test_sockets import Client, frame
from workers import MIB, Worker, cancel, outcomes, read_thrift, request, thrift_request

pytestmark = pytest.mark.parametrize("name", WORKERS)


def test_requests_that_arrive_with_their_cancels_do_not_run(name):
    ids = range(2, 402)
    with Worker(name) as worker, Client(worker) as client:
        # Stopped meanwhile, the worker finds the write whole.
        worker.process.send_signal(signal.SIGSTOP)
        client.socket.sendall(
            b"".join([*(request(id, "compute") for id in ids), *map(cancel, ids)])
        )
        worker.process.send_signal(signal.SIGCONT)
        assert {outcome[0] for outcome in outcomes(client, len(ids)).values()} == {CANCELLED}
        assert worker.started() == 0


@pytest.mark.parametrize("seems_quick", [False, True])
def test_no_handler_starts_after_its_deadline(name, seems_quick, tmp_path):
    with Worker(name) as worker, Client(worker) as client:
        for _ in range(20 * seems_quick):
            client.socket.sendall(b"".join(request(id, "block") for id in range(2, 102)))
            outcomes(client, 100)
        # Each takes 5 ms. One in the middle would block its thread for ever, but has expired.
        calls = [request(id, "block", b"briefly", ttl=50) for id in range(2, 102)]
        calls[50] = request(52, "block", bytes(tmp_path / "never"), ttl=1)
        client.socket.sendall(b"".join(calls))
        ended = list(outcomes(client, len(calls)).values())
        assert {outcome[0] for outcome in ended if outcome != "ok"} <= {BUSY, TIMEOUT}
        # More would not fit into 50 ms on the worker's threads.
        assert ended.count("ok") <= 11 * os.cpu_count()
        assert worker.started() == 0


def test_of_too_large_a_burst_few_start_and_most_are_busy(name):
    with Worker(name) as worker, Client(worker) as client:
        count = 2000 * os.cpu_count()
        client.socket.sendall(
            b"".join(request(id, "compute", ttl=2000) for id in range(2, 2 + count))
        )
        ended = list(outcomes(client, count).values())
        busy = [outcome for outcome in ended if outcome[0] == BUSY]
        assert len(busy) > count / 2 and "worker is overloaded" in busy[0][1]
        assert worker.started() <= ended.count("ok") + 20


def test_a_burst_whose_deadlines_allow_it_is_served_whole(name):
    with Worker(name) as worker, Client(worker) as client:
        client.socket.sendall(b"".join(request(id, "compute", ttl=30_000) for id in range(2, 102)))
        assert set(outcomes(client, 100).values()) == {"ok"}


@pytest.mark.parametrize("seems_quick", [False, True])
def test_a_finished_answer_does_not_wait_behind_another_handler(name, seems_quick, tmp_path):
    with Worker(name) as worker, Client(worker) as client:
        for _ in range(20 * seems_quick):
            client.socket.sendall(b"".join(request(id, "block") for id in range(2, 102)))
            outcomes(client, 100)
        release = tmp_path / "release"
        client.socket.sendall(request(2, "block", b"briefly") + request(3, "block", bytes(release)))
        assert outcomes(client, 1) == {2: "ok"}
        release.touch()
        assert outcomes(client, 1) == {3: "ok"}


def test_max_concurrent_calls_counts_pooled_connections_and_cancelled_handlers(name, tmp_path):
    release = tmp_path / "release"
    body = bytes(release) + b"\n"
    with Worker(name, max_concurrent_calls=3) as worker, contextlib.ExitStack() as stack:
        client = stack.enter_context(Client(worker))
        client.socket.sendall(b"".join(request(id, "hold", body) for id in range(2, 6)))
        assert outcomes(client, 1) == {5: (BUSY, "running calls exceed max_concurrent_calls (3)")}
        client.socket.sendall(b"".join(map(cancel, range(2, 5))))
        outcomes(client, 3)
        for _ in range(5):
            pooled = stack.enter_context(Client(worker, handshake=False))
            pooled.socket.sendall(thrift_request(1, "hold", body))
            assert b"max_concurrent_calls (3)" in read_thrift(pooled)

        def has_room():
            client.socket.sendall(request(9, "block"))
            return outcomes(client, 1) == {9: "ok"}

        release.touch()
        wait_until(has_room)
        assert worker.started() == 3


def test_a_burst_past_max_inbound_calls_is_slowed_and_served_whole(name):
    count = 60_000
    burst = b"".join(request(id, "block") for id in range(2, 2 + count))
    with Worker(name) as worker, Client(worker) as client, ThreadPoolExecutor() as pool:
        sent = pool.submit(client.socket.sendall, burst)
        assert set(outcomes(client, count).values()) == {"ok"}
        sent.result()


def test_an_adaptive_limit_serves_a_burst_whole(name):
    with Worker(name, max_concurrent_calls="adaptive") as worker, Client(worker) as client:
        client.socket.sendall(b"".join(request(id, "query") for id in range(2, 102)))
        assert set(outcomes(client, 100).values()) == {"ok"}


def test_calls_to_a_frozen_peer_are_busy_past_max_queued_bytes(name):
    with Worker(name, max_queued_bytes=16 * MIB) as worker, Worker("rust") as peer:
        peer.process.send_signal(signal.SIGSTOP)
        # Of 64 calls of 1 MiB, 15 fit with their records.
        assert worker.ask("flood", peer.address.encode()) == [49]


def test_accepted_sockets_have_tcp_keepalive(name):
    with Worker(name) as worker, Client(worker) as client:
        client.socket.sendall(frame(PING_REQ, 2, b""))
        assert client.read()[0] == PING_RES
        ends = [
            f":{end[1]:04X}" for end in (client.socket.getpeername(), client.socket.getsockname())
        ]

        def timer():
            with open("/proc/net/tcp") as table:
                rows = [line.split() for line in table]
            return next(row[5] for row in rows if [row[1][-5:], row[2][-5:]] == ends)

        # The kernel's timer 2 is for keepalive.
        wait_until(lambda: timer().startswith("02:"))
