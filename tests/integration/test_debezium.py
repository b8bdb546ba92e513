"""PostgreSQL, Debezium and Kafka Connect, set up by the manual's recipe, against SQL's own totals.

Each test has its own table. They share one database and one connector.
"""

import random
from decimal import Decimal

import pytest

from tests.support import kafka_connect
from tests.support.postgres import running_postgres
from tests.support.requirements import require_program
from tests.support.waiting import wait_until

SKUS = [f"sku-{number}" for number in range(12)]
SNAPSHOT_ROWS = 200
COLUMNS = "id integer PRIMARY KEY, sku text, amount numeric(18, 2), note text DEFAULT 'a note'"
TABLES = {
    "stock": COLUMNS,
    "toasted": COLUMNS,
    "nulls": "id integer PRIMARY KEY, sku text DEFAULT 'a', amount numeric DEFAULT 1, note text",
    "truncated": COLUMNS,
    "partial": "id integer PRIMARY KEY, sku text NOT NULL, amount numeric(18, 2) NOT NULL",
}


class Table:
    """A table, its topic, and a worker that sums `amount` by `sku` from that topic."""

    def __init__(self, name, postgres, connect, deployment):
        self._name, self._postgres, self._connect = name, postgres, connect
        self._deployment, self._topic, self._records = deployment, f"shop.public.{name}", 0
        self.worker = self.client = None

    def change(self, sql, records):
        """Run SQL, and wait until the topic has gained exactly this many records.

        A deleted row makes two, an event and a tombstone. A new primary key makes those and a
        third, which creates the row again.
        """
        self._postgres.run(sql)
        self._records += records

        def has_arrived():
            self._connect.require_healthy()
            topics = self._deployment.kafka.admin.list_topics(timeout=30).topics
            return self._topic in topics and self._deployment.end_of(self._topic) >= self._records

        wait_until(has_arrived, f"{self._topic} has {self._records} records", 120, pause=0.2)
        assert self._deployment.end_of(self._topic) == self._records

    def has_toasted_values(self):
        query = (
            f"SELECT pg_relation_size(reltoastrelid) FROM pg_class WHERE relname = '{self._name}'"
        )
        return self._postgres.run(query) != [["0"]]

    def start_worker(self):
        deployment = self._deployment
        deployment.where = ["-b", deployment.kafka.address, "-t", self._topic]
        fields = "--key-field", "sku", "--delta-field", "amount", "--scale", "2"
        self.worker = deployment.start("--name", deployment.name, "--format", "debezium", *fields)
        self.client = deployment.client()

    def totals(self, skus):
        """Return the worker's total for each key, and the number of records that it rejected."""
        reply = self.client.point(skus, fresh=True, timeout_seconds=60)
        totals = [Decimal(str(result["estimate"])) for result in reply["results"]]
        return dict(zip(skus, totals, strict=True)), reply["rejected"]

    def assert_totals_equal_sql(self, skus):
        query = f"SELECT sku, COALESCE(SUM(amount), 0) FROM {self._name} WHERE sku IS NOT NULL"
        sums = {sku: Decimal(total) for sku, total in self._postgres.run(f"{query} GROUP BY sku")}
        assert self.totals(skus) == (dict.fromkeys(skus, 0) | sums, 0)
        # No amount went to any other key.
        assert Decimal(str(self.client.info()["results"][0]["total"])) == sum(sums.values())


def random_amount(chance):
    return Decimal(chance.randrange(-(10**9), 10**9)) / 100


def insert_into_stock(chance, ids):
    rows = (f"({each}, '{chance.choice(SKUS)}', {random_amount(chance)})" for each in ids)
    return f"INSERT INTO stock VALUES {', '.join(rows)};"


@pytest.fixture(scope="module")
def servers(kafka, tmp_path_factory):
    require_program("mvn", "maven")
    folder = tmp_path_factory.mktemp("debezium")
    with running_postgres(folder / "postgres.log") as postgres:
        for name, columns in TABLES.items():
            postgres.run(f"CREATE TABLE {name} ({columns})")
            if name != "partial":
                postgres.run(f"ALTER TABLE {name} REPLICA IDENTITY FULL")
        postgres.run(insert_into_stock(random.Random(1), range(SNAPSHOT_ROWS)))
        changes = {
            "table.include.list": ",".join(f"public.{name}" for name in TABLES),
            "topic.creation.default.partitions": 3,
        }
        connector = kafka_connect.connector_for(postgres, changes)
        with kafka_connect.running_connect(kafka, folder, connector) as connect:

            def is_streaming():
                connect.require_healthy()
                return postgres.run("SELECT 1 FROM pg_stat_replication WHERE state = 'streaming'")

            wait_until(is_streaming, "the connector has read its snapshot", 180, pause=0.2)
            yield postgres, connect


@pytest.fixture
def table(servers, deployment):
    return lambda name: Table(name, *servers, deployment)


def test_totals_follow_a_table_through_its_snapshot_and_every_kind_of_change(table, kafka):
    stock, chance = table("stock"), random.Random(2)
    stock.change("", records=SNAPSHOT_ROWS)
    stock.start_worker()
    stock.assert_totals_equal_sql(SKUS)
    for sql, records in [
        (insert_into_stock(chance, range(SNAPSHOT_ROWS, 300)), 100),
        ("UPDATE stock SET amount = amount * -1.5 + 0.01 WHERE id % 3 = 0", 100),
        ("UPDATE stock SET note = 'neither key nor amount' WHERE id < 10", 10),
        ("UPDATE stock SET sku = 'sku-' || id % 7 WHERE id % 5 = 0", 60),
        ("DELETE FROM stock WHERE id % 4 = 0", 75 * 2),
        ("UPDATE stock SET id = id + 1000 WHERE id % 4 = 1", 75 * 3),
        ("UPDATE stock SET id = -id, sku = 'sku-0', amount = 0.1 WHERE id % 4 = 2", 75 * 3),
        ("BEGIN; DELETE FROM stock; ROLLBACK; INSERT INTO stock VALUES (0, 'sku-1', 0.07)", 1),
        ("DELETE FROM stock", 226 * 2),
    ]:
        stock.change(sql, records)
        stock.assert_totals_equal_sql(SKUS)
    keeps_every_event = {"cleanup.policy": "delete", "retention.ms": "-1", "retention.bytes": "-1"}
    assert kafka.config("shop.public.stock").items() >= keeps_every_event.items()


def test_a_toasted_key_that_an_update_leaves_alone_keeps_its_total(table):
    """PostgreSQL stores a long value apart from its row, and omits it from the row's update."""
    toasted, sku = table("toasted"), random.Random(3).randbytes(100).hex()
    toasted.change(
        "ALTER TABLE toasted ALTER sku SET STORAGE EXTERNAL, ALTER note SET STORAGE PLAIN;"
        f"INSERT INTO toasted VALUES (1, '{sku}', 5, repeat('x', 3000));"
        "UPDATE toasted SET amount = 7",
        records=2,
    )
    assert toasted.has_toasted_values()
    toasted.start_worker()
    toasted.assert_totals_equal_sql([sku])
    toasted.change("UPDATE toasted SET id = 2, amount = 8", records=3)
    toasted.assert_totals_equal_sql([sku])


def test_a_null_adds_nothing_even_where_its_column_has_a_default(table):
    nulls = table("nulls")
    rows = "(1, 'a', NULL, 'x'), (2, NULL, 3, 'x'), (3, 'a', 4, 'x'), (4, 'b', NULL, 'x')"
    nulls.change(f"INSERT INTO nulls VALUES {rows}", records=4)
    nulls.start_worker()
    nulls.assert_totals_equal_sql(["a", "b"])
    nulls.change("UPDATE nulls SET amount = CASE id WHEN 4 THEN 2.5 END WHERE id > 2", records=2)
    nulls.assert_totals_equal_sql(["a", "b"])
    nulls.change("DELETE FROM nulls WHERE id < 4", records=3 * 2)
    nulls.assert_totals_equal_sql(["a", "b"])


def test_a_truncation_is_a_bad_record(table):
    truncated = table("truncated")
    truncated.change("INSERT INTO truncated VALUES (1, 'a', 5); TRUNCATE truncated", records=2)
    truncated.start_worker()
    assert truncated.totals(["a"]) == ({"a": 5}, 1)
    truncated.worker.wait_for("the table was emptied")


def test_under_the_default_replica_identity_the_worker_names_the_remedy(table):
    """A delete then has '' and 0 for the columns that cannot be null, and an update no old row."""
    partial = table("partial")
    partial.change("INSERT INTO partial VALUES (1, 'a', 5), (2, 'b', 3)", records=2)
    partial.start_worker()
    partial.assert_totals_equal_sql(["a", "b"])
    assert "REPLICA IDENTITY" not in partial.worker.log
    partial.change("DELETE FROM partial WHERE id = 1", records=2)
    _, rejected = partial.totals(["a"])
    partial.worker.wait_for("REPLICA IDENTITY FULL")
    partial.change("UPDATE partial SET amount = 4", records=1)
    assert partial.totals(["b"]) == ({"b": 3}, rejected + 1)
