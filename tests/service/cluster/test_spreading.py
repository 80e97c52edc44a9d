from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from tieline_service.cluster.spreading import heir, should_move


def test_heirs_are_even_and_only_those_of_a_lost_node_change():
    plants, nodes = [f"plant{index}" for index in range(3000)], ["a", "b", "c"]
    heirs = {plant: heir(plant, nodes) for plant in plants}
    assert all(900 < count < 1100 for count in Counter(heirs.values()).values())
    assert all(heir(plant, ["b", "a"]) == node for plant, node in heirs.items() if node != "c")


@given(st.lists(st.integers(0, 300), min_size=1, max_size=6))
def test_moves_end_with_the_nodes_even_and_no_node_both_gives_and_takes_back(sizes):
    counts, moves = dict(enumerate(sizes)), set()
    while takers := [node for node in counts if should_move(counts, max(counts, key=counts.get), node)]:
        giver = max(counts, key=counts.get)
        counts[giver] -= 1
        counts[takers[0]] += 1
        moves.add((giver, takers[0]))
        assert (takers[0], giver) not in moves
    assert max(counts.values()) - min(counts.values()) < max(2, 0.1 * sum(sizes) / len(sizes))
