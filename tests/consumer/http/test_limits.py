"""Large, slow and numerous clients are bounded, and never keep the others out."""

import select
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from http import HTTPStatus

import pytest

from ksketch.http import connection, listener, query_runner
from ksketch.http.messages import HttpResponse
from ksketch.http.query_runner import QueryRunner
from ksketch.http.threads import CpuBudget
from ksketch.monitoring import http_server
from ksketch.query.protocol import MAX_REQUEST_BYTES
from tests.support.http_client import address_of, connect, exchange, fetch, read_response
from tests.support.memory_topic import MemoryTopic
from tests.support.rig import Rig, messages
from tests.support.waiting import wait_until

POST = b"POST /query HTTP/1.1\r\nHost: localhost\r\n"
REQUEST = b'{"op": "top", "k": 1}'
TOP = "/query?op=top"
FRESH = b"GET /query?op=point&keys=a&fresh=true HTTP/1.1\r\nHost: localhost\r\n\r\n"


def has_ended(client):
    """Tell whether the server has answered or closed the connection."""
    poller = select.poll()
    poller.register(client, select.POLLIN)
    return bool(poller.poll(0))


def assert_all_are_served(url):
    assert [fetch(url, path).status for path in ("/livez", "/metrics", TOP)] == [200] * 3


def test_a_body_is_served_up_to_the_limit_of_the_control_topic(url):
    assert fetch(url, "/query", REQUEST.ljust(MAX_REQUEST_BYTES)).status == 200
    for size in (MAX_REQUEST_BYTES + 1, 20 * MAX_REQUEST_BYTES):
        assert fetch(url, "/query", REQUEST.ljust(size)).refusal[:2] == (413, "too_large")


@pytest.mark.parametrize("expect", [b"", b"Expect: 100-continue\r\n"])
def test_a_large_body_is_refused_before_it_is_sent(url, expect):
    with connect(url, POST + expect + b"Content-Length: 99999999999\r\n\r\n") as client:
        assert client.recv(12, socket.MSG_PEEK) == b"HTTP/1.1 413"
        assert read_response(client).refusal[1] == "too_large"


def test_a_client_that_waits_for_leave_to_send_its_body_gets_it(url):
    head = POST + b"Expect: 100-continue\r\nContent-Length: %d\r\n\r\n" % len(REQUEST)
    with connect(url, head) as client:
        assert client.recv(100) == b"HTTP/1.1 100 Continue\r\n\r\n"
        client.sendall(REQUEST)
        assert read_response(client).reply["results"][0]["key"] == "b"


def test_a_chunked_body_is_served_within_the_limits(url):
    assert fetch(url, "/query", iter([REQUEST[:5], REQUEST[5:]])).status == 200
    too_long = [REQUEST, b" " * MAX_REQUEST_BYTES]
    too_many = [REQUEST] + [b" "] * connection.MAX_CHUNKS
    for chunks in (too_long, too_many):
        assert fetch(url, "/query", iter(chunks)).refusal[:2] == (413, "too_large")


@pytest.mark.parametrize(
    ("rest", "status"),
    [
        (b"Content-Length: -1\r\n\r\n", 400),
        (b"Content-Length: 1\r\nContent-Length: 2\r\n\r\n", 400),
        (b"Content-Length: " + b"9" * 5000 + b"\r\n\r\n", 400),
        (b"Transfer-Encoding: gzip\r\n\r\n", 400),
        (b"Transfer-Encoding: chunked\r\n\r\nno size\r\n", 400),
        (b"Cookie: " + b"x" * connection.MAX_HEAD_BYTES, 431),
        (b"A: b\r\n" * connection.MAX_HEADERS + b"\r\n", 431),
    ],
    ids=lambda value: str(value)[:30],
)
def test_malformed_and_oversized_headers_get_an_error_reply(url, rest, status):
    assert exchange(url, POST + rest).refusal[0] == status


def test_a_long_url_is_told_to_use_post(url):
    status, code, message = fetch(url, "/query?op=point" + "&keys=a" * 10_000).refusal
    assert (status, code) == (431, "too_large")
    assert "POST" in message


@pytest.mark.parametrize("data", [b"\r\n\r\n", b"\x16\x03\x01\xff\n\n", b"GET\r\n\r\n"])
def test_bytes_that_are_not_http_are_answered_quietly(url, data, caplog):
    assert exchange(url, data).status == 404
    assert caplog.text == ""


@pytest.mark.parametrize(
    "start", [POST + b"Cookie: ", POST + b"Content-Length: 99999\r\n\r\n"], ids=["head", "body"]
)
def test_the_deadline_is_for_the_whole_request_however_often_bytes_come(url, monkeypatch, start):
    monkeypatch.setattr(connection, "REQUEST_SECONDS", 0.3)
    with connect(url, start) as client:
        wait_until(lambda: has_ended(client) or not client.send(b"x"), "it is dropped", timeout=20)
        if b"Content-Length" in start:
            assert read_response(client).refusal[:2] == (408, "timeout")


def test_a_client_that_does_not_read_its_response_is_dropped(monkeypatch):
    monkeypatch.setattr(connection, "RESPONSE_SECONDS", 0.1)
    size = 20_000_000  # more than the sockets' buffers hold
    answered = threading.Event()

    async def route(request):
        answered.set()
        return HttpResponse(HTTPStatus.OK, {}, bytes(size))

    listening = listener.bind("127.0.0.1", 0)
    with ExitStack() as stack:
        serving = listener.Listener(listening, route)
        stack.callback(serving.close)
        url = f"http://127.0.0.1:{listening.getsockname()[1]}"
        client = stack.enter_context(connect(url, b"GET / HTTP/1.0\r\n\r\n"))
        wait_until(lambda: answered.is_set() and not serving._connections, "it is dropped")
        assert 0 < len(stack.enter_context(client.makefile("rb")).read()) < size


@pytest.mark.parametrize("start", [b"", b"GET /livez", POST + b"Content-Length: 9\r\n\r\n{"])
def test_stalled_clients_hold_no_thread_and_give_way_to_new_ones(url, monkeypatch, start):
    monkeypatch.setattr(connection, "REQUEST_SECONDS", 600)
    threads = threading.active_count()
    with ExitStack() as stack:
        count = listener.MAX_CONNECTIONS + 20
        stalled = [stack.enter_context(connect(url, start)) for _ in range(count)]
        assert fetch(url, "/livez").status == 200
        assert threading.active_count() <= threads
        wait_until(lambda: has_ended(stalled[20]), "one has given way to the probe")
        assert [has_ended(client) for client in stalled] == [True] * 21 + [False] * (count - 21)
        assert_all_are_served(url)


def test_the_budget_fills_at_its_share_up_to_its_burst():
    now = [0.0]
    budget = CpuBudget(0.25, 2, lambda: now[0])
    budget.charge(1)
    assert not budget.is_low()
    budget.charge(1)
    assert budget.is_low()
    assert budget.wait_seconds() == 0
    budget.charge(1)
    assert budget.wait_seconds() == 1 / 0.25
    now[0] = 3
    assert budget.wait_seconds() == 1
    now[0] = 1000
    budget.charge(2.5)
    assert budget.wait_seconds() == 0.5 / 0.25
    budget.limit_debt(0.5)
    assert budget.wait_seconds() == 0.5


@pytest.fixture
def now(monkeypatch):
    """The time on the query runner's clock. Request it before the server."""
    now = [0.0]
    monkeypatch.setattr(http_server, "QueryRunner", lambda: QueryRunner(lambda: now[0]))
    monkeypatch.setattr(query_runner, "CPU_BURST_SECONDS", 1e-9)
    monkeypatch.setattr(query_runner, "_MAX_PAUSE_SECONDS", 0.01)
    return now


def answered(rig):
    return rig.registry.get_sample_value("ksketch_queries_total", {"op": "top", "outcome": "ok"})


def test_a_few_queries_queue_until_the_time_of_the_last_is_paid_off(now, rig, server):
    assert fetch(server.url, TOP).status == 200
    count = query_runner.MAX_QUEUED_ON_LOW_BUDGET
    with ThreadPoolExecutor(count) as pool:
        queued = [pool.submit(fetch, server.url, TOP) for _ in range(count)]
        wait_until(lambda: server._runner.queued == count, "the queue is full")
        assert fetch(server.url, TOP).refusal[:2] == (429, "busy")
        assert answered(rig) == 1
        now[0] += 2
        wait_until(lambda: server._runner.queued == count - 1, "one more is answered")
        now[0] += query_runner.MAX_QUEUE_SECONDS
    assert sorted(each.result().status for each in queued) == [200] + [429] * (count - 1)
    assert answered(rig) == 2


def test_five_viewers_are_not_refused_even_when_no_time_is_saved_up(server, monkeypatch):
    monkeypatch.setattr(query_runner, "MAX_QUEUE_SECONDS", 60)  # for a slow machine
    server._runner._budget.charge(query_runner.CPU_BURST_SECONDS)
    with ThreadPoolExecutor(5 * 2) as pool:  # each page has two queries under way
        statuses = pool.map(lambda _: fetch(server.url, "/query", REQUEST).status, range(50))
    assert list(statuses) == [200] * 50


def test_after_a_costly_query_the_next_is_told_how_long_to_wait(now, rig, server):
    server._runner._budget.charge(10)
    refused = fetch(server.url, TOP)
    assert refused.refusal[:2] == (429, "busy")
    assert int(refused.headers["Retry-After"]) == 10 / query_runner.CPU_SHARE
    now[0] += int(refused.headers["Retry-After"])
    assert fetch(server.url, TOP).status == 200


def test_a_flood_holds_back_refusals_and_not_the_probes_or_the_metrics(url, monkeypatch):
    monkeypatch.setattr(CpuBudget, "wait_seconds", lambda _: 600)
    with ExitStack() as stack:
        held = stack.enter_context(connect(url, FRESH))
        assert [fetch(url, path).status for path in ("/livez", "/metrics")] == [200, 200]
        assert not has_ended(held)
        for _ in range(listener.MAX_CONNECTIONS):
            stack.enter_context(connect(url))
        assert read_response(held).refusal[:2] == (429, "busy")  # it is sent as its slot is taken


def test_queries_beyond_the_queue_are_refused_while_one_runs(rig, server):
    release = threading.Event()
    server.start_queries(lambda: release.wait() and rig.new_responder())
    with ThreadPoolExecutor(query_runner.MAX_QUEUED_QUERIES) as pool, ExitStack() as stack:
        stack.callback(release.set)
        count = query_runner.MAX_QUEUED_QUERIES
        queued = [pool.submit(fetch, server.url, TOP) for _ in range(count)]
        wait_until(lambda: server._runner.queued == count, "the queue is full")
        assert fetch(server.url, TOP).refusal[:2] == (429, "busy")
        assert [fetch(server.url, path).status for path in ("/livez", "/metrics")] == [200, 200]
    assert [each.result().status for each in queued] == [200] * count


def test_waiting_queries_are_bounded_hold_up_no_other_and_keep_their_slots(rig, server):
    url = server.url
    counted = rig.ends[0]
    rig.ends[0] += 1
    count = query_runner.MAX_WAITING_QUERIES
    with ExitStack() as stack:
        waiting = [stack.enter_context(connect(url, FRESH)) for _ in range(count)]
        wait_until(lambda: server._runner.waiting == count, "all of them wait")
        assert exchange(url, FRESH).refusal[:2] == (429, "busy")
        for _ in range(listener.MAX_CONNECTIONS):
            stack.enter_context(connect(url))
        assert_all_are_served(url)
        rig.ingest(messages([("a", 100)], start=counted))
        replies = [read_response(client).reply for client in waiting]
    assert [reply["results"][0]["estimate"] for reply in replies] == [104] * count


def test_a_dead_broker_holds_up_only_the_queries_that_need_it(rig, url, monkeypatch):
    monkeypatch.setattr(query_runner, "_GRACE_SECONDS", 0.1)
    asked, release = threading.Event(), threading.Event()
    monkeypatch.setattr(rig, "end_offsets", lambda _: asked.set() or (release.wait() and {}))
    try:
        response = fetch(url, "/query?op=top&fresh=true&timeout_seconds=0.1")
        assert response.refusal[:2] == (504, "timeout")
        assert asked.wait(60)
        assert fetch(url, TOP).status == 200
    finally:
        release.set()


def test_a_query_that_waits_past_its_timeout_gets_504(serve):
    rig = Rig(MemoryTopic())
    server = serve(rig)
    with ThreadPoolExecutor() as pool:
        response = pool.submit(fetch, server.url, "/query", {"id": 7, "op": "top", "fresh": True})
        wait_until(lambda: rig.checkpointer._local_requests, "it waits")
        rig.now += 30
    assert response.result().refusal[:2] == (504, "timeout")
    assert response.result().reply["id"] == 7


def test_a_waiting_query_ends_with_its_client_and_withdraws_its_checkpoint_request(serve):
    rig = Rig(MemoryTopic(), partitions=2).assign(0)
    server = serve(rig)
    with connect(server.url, FRESH):
        wait_until(lambda: rig.checkpointer._local_requests, "it asks for a checkpoint")
    wait_until(lambda: not rig.checkpointer._local_requests, "it withdraws that", timeout=20)
    assert server._runner.waiting == 0


def test_closing_answers_the_waiting_queries_and_leaves_no_thread_or_socket(rig, serve):
    before = set(threading.enumerate())
    server = serve(rig)
    started = set(threading.enumerate()) - before
    rig.ends[0] += 1
    with connect(server.url) as idle, connect(server.url, FRESH) as waiting:
        wait_until(lambda: server._runner.waiting, "it waits")
        server.close()
        assert read_response(waiting).refusal[:2] == (503, "unavailable")
        assert idle.recv(1) == b""
    wait_until(lambda: not any(each.is_alive() for each in started), "the threads have ended")
    listener.bind(*address_of(server.url)).close()


def test_a_checkpoint_is_confirmed_once_it_is_in_the_store(rig, server):
    with ThreadPoolExecutor() as pool:
        response = pool.submit(fetch, server.url, "/query", {"op": "checkpoint"})
        wait_until(lambda: rig.checkpointer._local_requests, "it asks for a checkpoint")
        assert not response.done()
        rig.checkpoint()
    assert response.result().reply["positions"] == {"moves": {"0": rig.ends[0]}}
