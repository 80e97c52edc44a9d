"""Where plants should run. Every node computes these from the same lists, and so reaches the same answers."""

import hashlib
from collections.abc import Iterable, Mapping

# A move drops the plant's connections, so a difference below this share of a node's plants is left alone.
_TOLERANCE = 0.1


def heir(plant_id: str, nodes: Iterable[str]) -> str | None:
    """Rendezvous hashing: a plant keeps its heir until that node leaves or a likelier one joins."""
    return max(nodes, key=lambda node: hashlib.sha256(f"{node}/{plant_id}".encode()).digest(), default=None)


def emptiest(counts: Mapping[str, int], preferred: str) -> str:
    return min(counts, key=lambda node: (counts[node], node != preferred, node))


def should_move(counts: Mapping[str, int], giver: str, taker: str) -> bool:
    if giver not in counts or taker not in counts:
        return False
    mean = sum(counts.values()) / len(counts)
    return counts[taker] < mean and counts[giver] - counts[taker] >= max(2, _TOLERANCE * mean)
