from types import SimpleNamespace

from streamsmc.daemon.messages import IncomingMessage
from streamsmc.daemon.monitoring.metrics import Metrics
from streamsmc.daemon.mqtt.inbox import Inbox

MEBIBYTE = bytes(2**20)


def drain(inbox):
    return [message for batch in iter(lambda: inbox.take(hold=False), []) for message in batch]


def test_a_broker_that_overruns_is_made_to_send_the_rest_again():
    inbox, ended = Inbox(Metrics([]), len(MEBIBYTE)), []
    source = SimpleNamespace(abort=ended.append)
    for packet in range(1, 41):
        inbox.put([IncomingMessage("t", MEBIBYTE, packet, packet, False, False, source)])
    assert inbox.take(hold=True) == []
    first = inbox.take(hold=False)
    inbox.put([IncomingMessage("t", b"would jump the queue", 41, 41, False, False, source)])
    assert not ended
    assert [message.packet for message in first + drain(inbox)] == list(range(1, 33))
    assert len(ended) == 1


def test_the_newest_qos_0_messages_are_shed_and_counted():
    inbox = Inbox(metrics := Metrics([]), len(MEBIBYTE))
    for arrival in range(40):
        inbox.put([IncomingMessage("t", MEBIBYTE, arrival, 0, False, False, None)])
    assert [message.arrival for message in drain(inbox)] == list(range(32))
    assert metrics.registry.get_sample_value("streamsmc_shed_messages_total") == 8
