"""Who may query: the Host header, the origin and the token. And the page's files."""

from importlib import resources

import pytest

from tests.support.http_client import exchange, fetch

TOKEN = "made-up-token"
TOP = "/query?op=top"


@pytest.mark.parametrize(
    "host",
    ["localhost", "LOCALHOST.:80", "192.0.2.1:9753", "[::1]:9753", "Stats.example:8443"],
)
def test_localhost_addresses_and_the_given_names_are_served(serve, rig, host):
    url = serve(rig, hosts=("stats.Example",)).url
    assert [fetch(url, path, headers={"Host": host}).status for path in (TOP, "/")] == [200, 200]


@pytest.mark.parametrize(
    "host", ["other.example", "localhost.other.example", "127.0.0.1.other.example:9753"]
)
def test_another_name_gets_only_the_metrics_and_the_probes(serve, rig, host):
    url = serve(rig, hosts=("stats.example",)).url
    headers = {"Host": host}
    status, code, message = fetch(url, TOP, headers=headers).refusal
    assert (status, code) == (403, "forbidden")
    assert "--http-host" in message
    page = fetch(url, "/", headers=headers)
    assert (page.status, page.body.decode()) == (403, message + "\n")
    assert fetch(url, "/metrics", headers=headers).status == 200
    assert fetch(url, "/livez", headers=headers).status == 200


@pytest.mark.parametrize(
    "rest",
    [
        b"HTTP/1.0\r\n",
        b"HTTP/1.1\r\n",
        b"HTTP/1.1\r\nHost: localhost\r\nHost: other.example\r\n",
        b"HTTP/1.1\r\nHost: other.example@localhost\r\n",
    ],
)
def test_only_the_metrics_and_the_probes_do_without_a_proper_host(url, rest):
    def get(path):
        return exchange(url, b"GET %s %s\r\n" % (path.encode(), rest))

    assert get(TOP).refusal[:2] == (400, "bad_request")
    assert [get(path).status for path in ("/", "/livez", "/metrics")] == [400, 200, 200]


@pytest.mark.parametrize(
    ("host", "origin", "site", "status"),
    [
        ("localhost:9753", "http://localhost:9753", "same-origin", 200),
        ("localhost:9753", None, "none", 200),  # typed into the address bar
        ("localhost:5000", "http://localhost:5000", None, 200),  # a forwarded port
        ("stats.example", "https://stats.example", None, 200),  # a proxy that ends TLS
        ("stats.example:443", "https://stats.example", None, 200),
        ("127.0.0.1:9753", "https://stats.example", "same-origin", 200),  # it changes the Host
        ("localhost:9753", None, "cross-site", 403),
        ("localhost:9753", "http://localhost:3000", "same-site", 403),
        ("localhost:9753", "http://localhost:3000", None, 403),
        ("localhost:9753", "http://other.example", None, 403),
        ("localhost:9753", "null", None, 403),
        ("stats.example", "http://stats.example:3000", None, 403),
    ],
)
def test_only_the_workers_own_origin_may_query(serve, rig, host, origin, site, status):
    url = serve(rig, hosts=("stats.example",)).url
    given = {"Host": host, "Origin": origin, "Sec-Fetch-Site": site}
    headers = {name: value for name, value in given.items() if value}
    responses = [fetch(url, TOP, None, headers), fetch(url, "/query", {"op": "top"}, headers)]
    assert [response.status for response in responses] == [status, status]
    responses.append(fetch(url, "/query", None, headers, "OPTIONS"))
    assert responses[-1].status in {403, 405}
    assert not any("access-control" in str(each.headers).lower() for each in responses)
    assert fetch(url, "/", headers=headers).status == 200  # as from a link in Grafana


def test_a_token_guards_the_queries_and_nothing_else(serve, rig, monkeypatch, caplog):
    monkeypatch.setenv("KSKETCH_HTTP_TOKEN", TOKEN + "\n")
    server = serve(rig, without_token=True)  # a token that is set is needed even so
    url = server.url
    wrong = ["", TOKEN, f"Basic {TOKEN}", "Bearer", f"Bearer {TOKEN}x", "Bearer é"]
    for value in wrong:
        response = fetch(url, TOP, headers={"Authorization": value})
        assert response.refusal[:2] == (401, "unauthorized")
        assert response.headers["WWW-Authenticate"].startswith("Bearer")
        assert TOKEN.encode() not in response.body
    assert fetch(url, f"{TOP}&access_token={TOKEN}").status == 401
    for value in (f"Bearer {TOKEN}", f"bearer  {TOKEN}"):
        assert fetch(url, TOP, headers={"Authorization": value}).status == 200
    assert [fetch(url, path).status for path in ("/", "/livez")] == [200, 200]
    refusals = f'ksketch_http_refusals_total{{code="unauthorized"}} {len(wrong) + 1}.0'
    assert refusals.encode() in fetch(url, "/metrics").body

    malformed = f"GET {TOP} HTTP/1.1\r\nHost: localhost\r\nAuthorization Bearer {TOKEN}\r\n\r\n"
    assert TOKEN not in exchange(url, malformed.encode()).refusal[2]
    with caplog.at_level("INFO", "ksketch"):
        server.log_urls()
    assert f"{url}/query" in caplog.text
    assert TOKEN not in caplog.text


def test_each_of_the_pages_files_is_served_with_its_type_and_a_strict_policy(url):
    types = {
        "html": "text/html",
        "js": "text/javascript",
        "css": "text/css",
        "svg": "image/svg+xml",
    }
    files = list((resources.files("ksketch.monitoring") / "page").iterdir())
    assert "index.html" in [file.name for file in files]
    for file in files:
        path = "/" if file.name == "index.html" else f"/page/{file.name}"
        status, headers, body = fetch(url, path)
        assert (status, body) == (200, file.read_bytes())
        assert headers.get_content_type() == types[file.name.rpartition(".")[2]]
        assert headers["Content-Security-Policy"] == (
            "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
            "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
            "require-trusted-types-for 'script'"
        )
        assert headers["X-Content-Type-Options"] == "nosniff"
        assert headers["Referrer-Policy"] == "no-referrer"
        assert headers["Cache-Control"] == "no-cache"
        assert fetch(url, path, headers={"If-None-Match": headers["ETag"]}).status == 304
        assert fetch(url, path, headers={"If-None-Match": '"older"'}).status == 200
    assert fetch(url, "/", b"").status == 405


@pytest.mark.parametrize(
    "path", ["/page/", "/page/index.html", "/page/../http_server.py", "/page/%2e%2e/__init__.py"]
)
def test_no_other_file_is_served(url, path):
    assert fetch(url, path).status == 404
