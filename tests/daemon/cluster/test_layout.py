from collections import Counter
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamsmc.daemon import config
from streamsmc.daemon.cluster.driver import prepare
from streamsmc.daemon.cluster.layout import FILE, Layout, owner
from streamsmc.daemon.config.settings import validate
from streamsmc.daemon.config.topics import Filter

SAMPLE = Path(__file__).with_name("shards-1.json").read_text()

levels = st.lists(st.sampled_from("abc"), min_size=1, max_size=3)
filters = st.tuples(st.lists(st.sampled_from("abc+"), min_size=1, max_size=3), st.booleans())


def settings(*subscriptions, folder=Path()):
    pipelines = {
        f"p{n}": {"subscribe": text, "model": "level"} for n, text in enumerate(subscriptions)
    }
    return validate(config.Config, {"pipelines": pipelines}, folder)


@given(st.lists(filters, min_size=1, max_size=5), levels, st.text(), st.integers(1, 4))
def test_each_stream_is_in_exactly_one_shard(patterns, topic, key, count):
    texts, topic = ["/".join(parts + ["#"] * more) for parts, more in patterns], "/".join(topic)
    wanted = settings(*texts, topic)
    most = len(Layout().successor(wanted, 1, "filter").shards[0].filters)
    for split, number in (("hash", count), ("filter", min(count, most))):
        shards = Layout().successor(wanted, number, split).shards
        takers = [
            shard
            for shard in shards
            if any(Filter(text).match(topic) is not None for text in shard.subscriptions(wanted))
            and shard.takes(topic, key)
        ]
        assert takers == [owner(shards, topic, key)]


def test_the_hash_is_even_and_never_changes():
    shards = Layout().successor(settings("#"), 7, "hash").shards
    streams = [("home/cellar/climate", ""), ("fleet", "van 1"), ("fleet", "van 2"), ("é", "ü")]
    assert [owner(shards, *stream).number for stream in streams] == [4, 5, 2, 6]
    sizes = Counter(owner(shards, f"meter/{n}", "") for n in range(7000))
    assert all(abs(sizes[shard] - 1000) < 5 * 29.3 for shard in shards)


def test_a_stored_layout_still_opens(tmp_path):
    (tmp_path / FILE).write_text(SAMPLE)
    layout = Layout.load(tmp_path)
    assert layout.fits(settings("west/+", "south/+", "north/+"), 2, "filter")
    assert owner(layout.shards, "south/a", "").session == "plant-gen2-shard1"
    assert [shard.folder for shard in layout.leftovers] == ["gen1-shard0"]


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ('"version": 1', '"version": 2', "has format 2"),
        ('"gen1-shard0"', '"../photos"', "is damaged"),
        ('"gen1-shard0"', '"gen2-shard0"', "is damaged"),
        ('"number": 1', '"number": 0', "is damaged"),
        (SAMPLE, SAMPLE[:99], "is damaged"),
        (SAMPLE, "[]", "is damaged"),
    ],
    ids=range(6),
)
def test_a_bad_layout_is_refused(tmp_path, old, new, complaint):
    (tmp_path / FILE).write_text(SAMPLE.replace(old, new))
    with pytest.raises(OSError, match=complaint):
        Layout.load(tmp_path)


def test_shards_without_their_layout_are_refused(tmp_path):
    (tmp_path / "gen1-shard0").mkdir()
    with pytest.raises(OSError, match="is missing"):
        Layout.load(tmp_path)


def test_another_layout_is_refused_with_the_command_that_gives_it(tmp_path):
    wanted = settings("a/+", "b/+", folder=tmp_path)
    wanted.state.directory.mkdir()
    with pytest.raises(ValueError, match="--shards 2"):
        prepare(wanted, None, None)
    first, _ = prepare(wanted, 2, "filter")
    first.save(wanted.state.directory)
    assert prepare(wanted, None, None)[0] == first
    for changed, count, split, complaint in [
        (wanted, 1, None, "2 shards split by filter; .* reshard CONFIG --shards 1$"),
        (wanted, 2, "hash", "reshard CONFIG --shards 2 --split hash$"),
        (settings("a/+", "c/+", folder=tmp_path), 2, None, "other filters.* --shards 2$"),
        (wanted, 3, None, r"there is only a/\+, b/\+; add some, or use --split hash"),
    ]:
        with pytest.raises(ValueError, match=complaint):
            prepare(changed, count, split)

    (wanted.state.directory / FILE).rename(wanted.state.directory / "state.db")
    with pytest.raises(ValueError, match=r"that of one daemon; .* reshard CONFIG --shards 2$"):
        prepare(wanted, 2, None)
