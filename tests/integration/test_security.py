"""TLS and SASL, on Apache Kafka."""

import base64
import json
import re
import shlex
import socket
import subprocess
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.request import urlopen

import pytest

from ksketch.errors import ClusterError, SettingsError
from ksketch.kafka.admin import TIMEOUT_SECONDS, ClusterAdmin
from ksketch.kafka.client_factory import ClientFactory
from ksketch.settings.properties.merge import connection_properties, merge_properties
from tests.support import ROOT
from tests.support.commands import in_process, ksketch
from tests.support.requirements import require_program
from tests.support.security import MARK, MODULES, SCRAM_PASSWORD, STORE_PASSWORD, USER, keytool
from tests.support.waiting import wait_until


@pytest.fixture
def security(kafka):
    return kafka.security


@pytest.fixture
def java_file(security, tmp_path):
    path = tmp_path / "java.properties"
    path.write_text(security.java_properties())
    return path


def connects(properties):
    cluster = ClusterAdmin(ClientFactory(properties.kafka))
    cluster.connect("absent")
    return not cluster.exists("absent")


def test_a_worker_runs_from_a_java_file_and_its_password_shows_nowhere(deployment, java_file):
    with java_file.open("a") as file:
        file.write("group.id=billing\nauto.offset.reset=latest\nkey.deserializer=a.Class\n")
        file.write("topic.blacklist=moves.*\n")
    deployment.send([("sku-7", 5), ("sku-7", -17)])
    deployment.where = where = ["-F", java_file, "-t", deployment.topic, "-X", "debug=all"]
    worker = deployment.start()
    asked = ksketch("query", *where, "point", "sku-7", "--fresh", "-J")
    assert json.loads(asked.stdout)["results"][0]["estimate"] == -12
    with urlopen(worker.metrics_url, timeout=30) as response:
        metrics = response.read().decode()
    assert worker.stop() == 0
    export = deployment.folder / "export.ksketch"
    in_process("export", *where, "-o", export)

    assert "ignoring group.id, auto.offset.reset" in worker.log
    assert all(re.search("Kafka .* SASL", log) for log in (worker.log, asked.stderr))
    stored = export.read_bytes().decode("latin-1")
    assert MARK not in worker.log + asked.stdout + asked.stderr + metrics + stored


def test_the_example_runs_with_scram_and_a_password_file(deployment, security, monkeypatch):
    deployment.kafka.create_topic("secured-moves", 1)
    deployment.send([("sku-7", 3)], topic="secured-moves")
    (deployment.folder / "password").write_text(f"{SCRAM_PASSWORD}\n")
    monkeypatch.setenv("KSKETCH_SASL_PASSWORD_FILE", str(deployment.folder / "password"))
    monkeypatch.setenv("KSKETCH_SASL_USERNAME", USER)
    monkeypatch.setenv("KSKETCH_SSL_CA_LOCATION", str(security.ca))
    deployment.where = ["-b", security.sasl_address]
    example = "--config", ROOT / "config/secured.toml", "-t", "secured-moves"
    deployment.start(*example)
    asked = in_process("query", *deployment.where, *example, "point", "sku-7", "--fresh", "-J")
    assert json.loads(asked.stdout)["results"][0]["estimate"] == 3


def test_a_wrong_password_ends_a_worker_with_one_line(java_file):
    wrong = "-X", f"sasl.password={MARK}"
    done = ksketch("run", "-F", java_file, "-t", "a", "--listen", "127.0.0.1:0", *wrong)
    assert done.returncode == 1
    (cause,) = (line for line in done.stderr.splitlines() if not re.search("on the|waiting", line))
    assert re.search(r"PLAIN login was refused \(.*Invalid username or password\); check", cause)
    assert MARK not in done.stderr


@pytest.mark.parametrize(
    ("pairs", "cause"),
    [
        ("sasl.mechanism=SCRAM-SHA-512", "SCRAM-SHA-512 login was refused .*; check the user"),
        ("sasl.mechanism=SCRAM-SHA-256", "not offer SCRAM-SHA-256; .* PLAIN,SCRAM-SHA-512,OAU"),
        ("ssl.ca.location=probe", r"not trusted \(self.signed certificate\); set ssl.ca.location"),
        ("bootstrap.servers=localhost:{port}", "for another host .*'localhost'.*; use a name"),
        ("security.protocol=PLAINTEXT", "the port speaks TLS, .*; set it to SASL_SSL"),
        ("security.protocol=SSL", "has not logged in; set security.protocol=SASL_SSL"),
        ("security.protocol=SSL bootstrap.servers={mutual}", "wants a client certificate"),
        ("security.protocol=SASL_PLAINTEXT bootstrap.servers={plain}", "takes no SASL login"),
    ],
)
def test_a_wrong_setting_gives_its_cause_in_one_line_and_promptly(kafka, java_file, pairs, cause):
    port = kafka.security.sasl_address.partition(":")[2]
    pairs = pairs.format(port=port, mutual=kafka.security.mutual_address, plain=kafka.address)
    flags = [f"-X{pair}" for pair in pairs.split()]
    started = time.monotonic()
    done = in_process("query", "-F", java_file, "-t", "a", *flags, "info", status=1)
    assert time.monotonic() - started < TIMEOUT_SECONDS
    assert re.fullmatch(f"Error: cannot connect to Kafka at .*{cause}.*\n", done.output)


def test_one_brokers_wrong_certificate_is_no_reason_to_give_up_on_the_others(gather, security):
    misnamed = security.sasl_address.replace("127.0.0.1", "localhost")
    with socket.create_server(("127.0.0.1", 0)) as slow:
        brokers = f"{misnamed},127.0.0.1:{slow.getsockname()[1]}"
        clients = ClientFactory(gather(security.java_properties(), bootstrap_server=brokers).kafka)
        admin = clients.admin()

        def cause():
            admin.poll(0)
            found = clients.diagnose_connection()
            return "another host" in found.text and found

        assert not wait_until(cause, "it has tried the misnamed broker").permanent


def test_a_login_that_stops_working_is_logged_with_its_remedy(gather, security, caplog):
    clients = ClientFactory(gather(security.java_properties(), {"sasl.password": MARK}).kafka)
    clients.log_errors = True
    producer = clients.producer()
    wait_until(lambda: producer.poll(0) and "login was refused" in caplog.text, "it is logged")
    assert "check the user name and the password" in caplog.text


def test_an_empty_identification_algorithm_lets_another_host_name_pass(gather, security):
    content = security.java_properties().replace("127.0.0.1", "localhost")
    assert connects(gather(content + "ssl.endpoint.identification.algorithm="))


def mutual(security, stores):
    return (
        f"bootstrap.servers={security.mutual_address}\nsecurity.protocol=SSL\n"
        f"ssl.keystore.password={STORE_PASSWORD}\nssl.key.password={STORE_PASSWORD}\n{stores}"
    )


def follow_advice(attempt, folder):
    """Run the command in the refusal, typing passwords as asked. Returns the -X that it names."""
    with pytest.raises(SettingsError) as refusal:
        attempt()
    command, name, file = re.search(r"run `(.*)` and add -X (.*)=(.*)", str(refusal.value)).groups()
    for step in command.split(" && "):
        typed = {"input": f"{STORE_PASSWORD}\n" * 3, "text": True, "start_new_session": True}
        subprocess.run(step, shell=True, cwd=folder, check=True, capture_output=True, **typed)
    return {name: str(folder / file)}


def test_javas_stores_work_after_the_commands_that_their_errors_give(gather, security, tmp_path):
    keys, trust = tmp_path / "my keys.jks", tmp_path / "trust.p12"
    source = "-srckeystore", security.keystore, "-srcstorepass", STORE_PASSWORD
    keytool("-importkeystore", *source, "-destkeystore", keys, "-deststoretype", "JKS")
    keytool("-importcert", "-file", security.ca, "-keystore", trust, "-storetype", "PKCS12")
    for store, kind in (keys, "JKS"), (trust, "PKCS12"):
        content = mutual(
            security, f"ssl.truststore.location={store.name}\nssl.keystore.location={keys.name}"
        )
        with pytest.raises(SettingsError, match=f"line 5: .*{store.name} is a {kind} trust store"):
            gather(content)
        pairs = follow_advice(lambda content=content: gather(content), tmp_path)
        assert connects(gather(security.java_properties(), pairs))
    pairs |= follow_advice(lambda: gather(content, pairs), tmp_path)
    assert connects(gather(content, pairs))


def test_pem_works_as_a_file_and_inline_as_java_writes_it(gather, security, tmp_path):
    require_program("openssl", "openssl")
    registry = (
        f"schema.registry.url=https://a\nschema.registry.ssl.keystore.location={security.keystore}"
    )
    pairs = follow_advice(lambda: gather(registry), tmp_path)
    both = tmp_path / "client.pem"
    assert gather(registry, pairs).registry["ssl.key.location"] == str(both)
    trust = f"ssl.truststore.location={security.ca}\n"
    assert connects(gather(mutual(security, f"{trust}ssl.keystore.location={both}")))

    secret = f"pass:{STORE_PASSWORD}"
    encrypt = f"openssl pkcs8 -topk8 -in {shlex.quote(str(both))} -passout {secret}"
    key = subprocess.check_output(encrypt, shell=True, text=True)
    key, certificate = (" \\\n  ".join(pem.splitlines()) for pem in (key, security.ca.read_text()))
    inline = (
        f"ssl.keystore.type=PEM\nssl.keystore.key={key}\n"
        f"ssl.keystore.certificate.chain={certificate}\nssl.truststore.certificates={certificate}"
    )
    assert connects(gather(mutual(security, inline)))


def unsigned_token():
    now = int(time.time())
    parts = {"alg": "none"}, {"sub": USER, "iat": now, "exp": now + 600, "jti": MARK}
    encoded = (base64.urlsafe_b64encode(json.dumps(part).encode()) for part in parts)
    return "".join(f"{part.decode().rstrip('=')}." for part in encoded)


class Issuer(BaseHTTPRequestHandler):
    """It repeats a wrong secret in its refusal."""

    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        login = base64.b64decode(self.headers["Authorization"].split()[1]).decode()
        known = login == f"ksketch:{MARK}"
        body = json.dumps({"access_token": self.server.token} if known else {"error": login})
        self.send_response(200 if known else 401)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body.encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def issuer():
    with HTTPServer(("127.0.0.1", 0), Issuer) as server:
        server.token = unsigned_token()
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def test_oauth_client_credentials_log_in_and_no_secret_is_logged(gather, security, issuer, caplog):
    caplog.set_level("INFO", "ksketch")
    module = f"{MODULES}.oauthbearer.OAuthBearerLogin"
    content = (
        f"{security.java_properties()}sasl.mechanism=OAUTHBEARER\ndebug=all\n"
        f"sasl.login.callback.handler.class={module}CallbackHandler\n"
        f"sasl.oauthbearer.token.endpoint.url=http://a:{MARK}-url@127.0.0.1:{issuer.server_port}\n"
        f"sasl.jaas.config={module}Module required clientId='ksketch' clientSecret='{MARK}';"
    )
    assert connects(gather(content))
    with pytest.raises(ClusterError, match=r"acquire .* token: .*; check sasl") as refusal:
        connects(gather(content, {"sasl.oauthbearer.client.secret": f"wrong-{MARK}"}))
    assert "OIDC" in caplog.text
    assert MARK not in caplog.text + str(refusal.value)
    assert issuer.token.split(".")[1] not in caplog.text


def test_a_hosts_oauth_callback_logs_in(security):
    host = {
        "bootstrap.servers": security.sasl_address,
        "security.protocol": "SASL_SSL",
        "ssl.ca.location": str(security.ca),
        "sasl.mechanisms": "OAUTHBEARER",
        "oauth_cb": lambda _: (unsigned_token(), time.time() + 600),
        "group.id": "billing",
    }
    assert connects(merge_properties({}, {"kafka": connection_properties(host)}))
