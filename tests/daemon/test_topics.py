from hypothesis import given
from hypothesis import strategies as st
from paho.mqtt.client import topic_matches_sub

from streamsmc.daemon.config.topics import Filter, Template, covers, disjoint, fewest

topics = st.lists(st.sampled_from(["a", "b", "", "$s", "[.*"]), min_size=1, max_size=4).map(
    "/".join
)
filters = st.builds(
    lambda levels, rest: "/".join(levels + rest),
    st.lists(st.sampled_from(["a", "b", "+", "$s", "[.*"]), max_size=3),
    st.sampled_from([["#"], ["+"], ["a"]]),
)


@given(filters, topics)
def test_a_filter_matches_what_a_broker_would(text, topic):
    assert (Filter(text).match(topic) is not None) == topic_matches_sub(text, topic)


def test_wildcards_are_captured_in_order():
    assert Filter("+/x/#").match("a/x/b/c") == ("a", "b/c")
    assert Filter("+/x/#").match("a/x") == ("a", "")


@given(st.lists(filters, min_size=1, max_size=4), st.lists(topics, min_size=10))
def test_merged_subscriptions_deliver_each_wanted_topic_once(wanted, names):
    merged = disjoint(wanted)
    for topic in names:
        copies = sum(topic_matches_sub(text, topic) for text in merged)
        assert any(topic_matches_sub(text, topic) for text in wanted) <= copies <= 1


@given(st.lists(filters, min_size=1, max_size=4), st.lists(topics.filter(bool), min_size=10))
def test_the_fewest_subscriptions_deliver_what_is_wanted_and_no_more(wanted, names):
    kept = fewest(wanted)
    assert set(kept) <= set(wanted)
    for topic in names:
        is_wanted = any(topic_matches_sub(text, topic) for text in wanted)
        assert any(topic_matches_sub(text, topic) for text in kept) == is_wanted
        assert any(covers(text, topic) for text in kept) == is_wanted


@given(topics, topics)
def test_a_template_knows_its_own_topics(first, second):
    template = Template("out[1]/{1}-{topic}", ["1", "topic"])
    assert template.can_give(template.fill({"1": first, "topic": second}))
    assert not template.can_give(f"out1/{first}-{second}")
