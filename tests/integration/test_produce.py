"""`ksketch produce`, on Apache Kafka."""

import gzip

from tests.support.commands import in_process
from tests.support.deployment import updates


def test_a_worker_with_no_flags_counts_a_file_and_rejected_rows_are_accounted_for(
    deployment, tmp_path
):
    file = tmp_path / "moves.csv.gz"
    rows = "".join(f"sku-{number % 2};{number}\r\n" for number in range(1000))
    file.write_bytes(gzip.compress(f"Sku;Qty\r\n{rows}".encode("utf-16")))
    worker = deployment.launch()

    absent = in_process("produce", *deployment.where[:3], "absent", file, status=1).stderr
    assert "there is no topic 'absent'" in absent
    with deployment.kafka.denying("WRITE", deployment.topic):
        denied = in_process("produce", *deployment.where, file, status=1).stderr
    assert "grant Write on the topic. No rows were sent" in denied

    assert "Sent 1,000 rows" in in_process("produce", *deployment.where, file).stdout
    worker.wait_for("joining group")
    client = deployment.client()
    assert updates(client, fresh=True) == 1000
    assert client.point(["sku-1"])["results"][0]["estimate"] == 500**2  # the first 500 odd numbers
