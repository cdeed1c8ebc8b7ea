"""Redeliveries as other brokers than Mosquitto make them; `benchmarks.faults` runs those."""

from dataclasses import dataclass

from benchmarks import faults
from streamsmc.daemon.journal.receipts import SETTING, Receipts
from streamsmc.daemon.messages import IncomingMessage
from tests.brokers import Client
from tests.daemon.harness import expect, library, payloads, series


@dataclass(eq=False)
class Source:
    opened: float
    is_resumed: bool = True

    def after_reading(self, then):
        then()


class Runs:
    """Each connection is made by a new run, from what the last one stored."""

    def __init__(self):
        self.stored, self.settings, self.now = [], {}, 1000.0

    def connect(self, is_resumed=True):
        self.now += 100
        self.source = Source(self.now, is_resumed)
        self.receipts = Receipts(self.stored, self.settings.get(SETTING))
        return self

    def hear(self, text, after=0, settle=False):
        """Messages as packet, payload and D for DUP, such as "7aD 8b". Returns the new payloads."""
        batch = []
        for word in text.split():
            *digits, payload = word.rstrip("D")
            facts = self.now + after, int("".join(digits)), word[-1] == "D", False, self.source
            batch.append(IncomingMessage("t", payload.encode(), *facts))
        self.receipts.expect(batch)
        new = [each.payload for each in batch if not self.receipts.is_redelivery(each)]
        if settle:
            self.receipts.settle(self.now + 50)
        self.stored += self.receipts.take_unsaved()
        self.settings |= self.receipts.take_setting()
        return b"".join(new).decode()


def test_rabbitmq_numbers_its_redeliveries_afresh():
    runs = Runs().connect(False)
    assert runs.hear("1a 2b 3a", settle=True) + runs.hear("4b 5c 6b") == "ababcb"
    assert runs.connect().hear("1cD 2bD 3aD 4a") == "aa"
    assert runs.connect().hear("1aD 2aD 3aD", settle=True) == "a"
    assert runs.connect().hear("1aD 2bD") == "ab"
    assert not runs.receipts.stragglers_until > runs.now


def test_aedes_sets_no_flag_and_lets_new_messages_overtake():
    runs = Runs().connect(False)
    assert runs.hear("50001a", settle=True) + runs.hear("50002a 50003a") == "aaa"
    assert runs.connect().hear("12000a 50002a 50003a 50004a 12001a") == "aaa"
    assert runs.receipts.stragglers_until == runs.now + 3
    assert runs.connect().hear("50001a") == "a"


def test_nats_reuses_identifiers_and_redelivers_late():
    runs = Runs().connect(False)
    assert runs.hear("1a 2a 3a 1a", settle=True) + runs.hear("1b 2b") == "aaaabb"
    assert runs.connect().hear("1b 4c") == "bc"
    assert runs.receipts.stragglers_until == runs.now + 35
    assert runs.hear("2bD 3aD 4cD", after=30) == "ac"
    runs.connect(False).hear("1a")
    assert runs.receipts.wait == 0


def test_a_broker_that_keeps_to_the_standard_causes_no_wait():
    runs = Runs().connect(False)
    assert runs.hear("65534a 65535a 1a 2a") == "aaaa"
    assert runs.connect().hear("1aD 2aD 3aD 4a") == "aa"
    assert runs.connect().hear("5a") == "a"
    assert not runs.receipts.stragglers_until > runs.now


def test_older_readings_are_waited_for_after_a_reconnection(mosquitto, daemons):
    server, (times, values) = mosquitto(), series(20)
    daemon = daemons(server.url, broker={"client_id": "ours", "redelivery_wait": 5}).start()
    daemon.stop()
    with Client(server.port, "out/#") as client:
        client.publish("in/a", *payloads(times, values)[10:], *payloads(times, values)[:10])
        daemon.start()
        expect(client, "out/a/smoothed", library(times, values))


def test_changes_of_the_config_leave_no_reading_out(mosquitto, tmp_path):
    choices = {key: faults.CHOICES[key] for key in ("lag", "block", "reorder", "subscribe")}
    options = {"seconds": 0.3, "pace": 0.1, "choices": choices}
    count, wrong = faults.run(tmp_path, mosquitto(), {"change": 4}, **options)
    assert count > 0 and wrong == [{}, {}]
