"""The recorded answers agree with an exact count, so the other tests pin no wrong result."""

from collections import Counter
from decimal import Decimal

import pytest

from .counting import STORED_STEPS, end_offsets
from .exact import ExactCount
from .releases import RELEASES

_STEPS = {"answers.jsonl": STORED_STEPS, "later-answers.jsonl": [*STORED_STEPS, "later"]}


class Recording:
    """A file of answers, and the exact count of each sketch at that point."""

    def __init__(self, release, file):
        steps = release.steps()
        self.lost = steps["lost"]
        self.counted = [each for step in _STEPS[file] if step != "lost" for each in steps[step]]
        self.sketches = release.settings()["sketch"]
        self.counts = {
            name: ExactCount(settings, self.counted) for name, settings in self.sketches.items()
        }
        self._answers = [answer for answer in release.lines(file) if answer["reply"]["ok"]]

    def answers(self, *ops):
        """Each answer to one of these ops, or to any, with its sketch's exact count."""
        chosen = [each for each in self._answers if not ops or each["request"]["op"] in ops]
        assert chosen
        return [(answer, self.counts[answer["request"]["sketch"]]) for answer in chosen]

    def truth(self, answer, result):
        """The exact amount that one of the answer's results estimates."""
        request = answer["request"]
        span = answer["reply"].get("span")
        count = self.counts[request["sketch"]]
        totals = count.totals(span)
        if request["op"] == "inner_product":
            others = self.counts[request["with"]].totals(span)
            return sum(total * others[key] for key, total in totals.items())
        if request["op"] == "range":
            low, high = count.ends(result["range"])
            return sum(total for key, total in totals.items() if low <= key <= high)
        if request["op"] == "movers":
            totals.subtract(count.totals(answer["reply"]["previous_span"]))
        if result.get("truncated"):
            (whole,) = (key for key in totals if key.startswith(result["key"]))
            return totals[whole]
        return totals[count.code(result["key"])]


@pytest.fixture(scope="module", params=RELEASES, ids=str)
def release(request):
    return request.param


@pytest.fixture(scope="module", params=_STEPS)
def recording(release, request):
    return Recording(release, request.param)


def holds(result, amount):
    return Decimal(str(result["low"])) <= Decimal(str(amount)) <= Decimal(str(result["high"]))


def test_every_exact_total_lies_within_the_certain_bounds(recording):
    for answer, _ in recording.answers("point", "range", "top", "movers", "inner_product"):
        for bounds in answer["certain"]:
            assert holds(bounds, recording.truth(answer, bounds)), (answer["request"], bounds)


def test_every_estimate_lies_within_the_certain_bounds(recording):
    for answer, _ in recording.answers("point", "range", "inner_product"):
        for result, bounds in zip(answer["reply"]["results"], answer["certain"], strict=True):
            assert holds(bounds, result["estimate"]), (answer["request"], result)


def test_nearly_all_intervals_hold_the_exact_total(recording):
    outcomes = Counter()
    for answer, _ in recording.answers("point", "range", "top", "movers", "inner_product"):
        for result in answer["reply"]["results"]:
            outcomes[holds(result, recording.truth(answer, result))] += 1
    assert outcomes[True] >= 0.95 * outcomes.total()


def test_top_begins_with_the_true_leader(recording):
    for answer, count in recording.answers("top"):
        reply = answer["reply"]
        end = max if reply["order"] == "largest" else min
        leader = end(count.totals(reply.get("span")).values())
        assert recording.truth(answer, reply["results"][0]) == leader, answer["request"]


def test_every_true_quantile_lies_within_its_bounds(recording):
    for answer, count in recording.answers("quantile"):
        totals = count.totals(answer["reply"].get("span"))
        for result in answer["reply"]["results"]:
            wanted = Decimal(str(result["q"])) * totals.total()
            running = 0
            for key in sorted(totals):
                running += totals[key]
                if running >= wanted:
                    break
            assert count.code(result["low"]) <= key <= count.code(result["high"]), result


def test_the_sums_of_info_are_exact(recording):
    for answer, count in recording.answers("info"):
        span = answer["reply"].get("span")
        deltas = [update.delta for update in count.updates(span)]
        (info,) = answer["reply"]["results"]
        assert info["updates"] == len(deltas)
        assert Decimal(str(info["total"])) == sum(deltas)
        assert Decimal(str(info["volume"])) == sum(map(abs, deltas))
        assert info["tombstones"] == (None if span else count.tombstones)


def test_every_answer_has_the_true_positions_rejected_records_and_gap(recording):
    first = recording.lost[0]
    gap = {
        "topic": first["topic"],
        "partition": first["partition"],
        "cause": "retention",
        "times": 1,
        "left_at": first["offset"],
        "resumed_at": recording.lost[-1]["offset"] + 1,
    }
    for answer, count in recording.answers():
        topics = recording.sketches[answer["request"]["sketch"]]["topics"]
        positions = {topic: {} for topic in topics}
        for (topic, partition), end in end_offsets(recording.counted).items():
            if topic in topics:
                positions[topic][str(partition)] = end
        assert answer["reply"]["positions"] == positions
        assert answer["reply"]["rejected"] == count.rejected
        assert answer["reply"].get("gaps") == ([gap] if gap["topic"] in topics else None)
