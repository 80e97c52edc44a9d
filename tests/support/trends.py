"""A trend beside the same figures taken by brute force from settled records."""

from itertools import pairwise

import numpy as np

from tests.support.samples import assert_close


def read_trend(server, plant_id, start=None, stop=None, **query):
    span = {key: value for key, value in (("from", start), ("to", stop)) if value is not None}
    response = server.http.get(f"/v1/plants/{plant_id}/trend", params=span | query)
    assert response.status_code == 200, response.text
    return response.json()


def assert_trend_matches(trend, settled, values):
    """`values` has by name a number for each settled record, or NaN."""
    t = np.array([record["t"] for record in settled])
    edges = [*trend["t"], trend["end"]]
    members = [np.flatnonzero((start <= t) & (t < stop)) for start, stop in pairwise(edges)]
    flags = [record["flags"] for record in settled]
    assert trend["count"] == [len(each) for each in members]
    assert trend["flagged"] == [sum(bool(flags[k]) for k in each) for each in members]
    assert [set(each) for each in trend["flags"]] == [{f for k in each for f in flags[k]} for each in members]
    assert trend["series"].keys() == values.keys() and trend["pending"] == []
    for name, series in trend["series"].items():
        numbers = np.array(values[name], float)
        known = [numbers[each][np.isfinite(numbers[each])] for each in members]
        for statistic in ("min", "mean", "max"):
            assert_close(
                series[statistic], [getattr(each, statistic)() if len(each) else None for each in known]
            )


def assert_trend_is_whole(server, plant_id, **query):
    """For a plant that has only had its present names: every settled record is in the trend, once."""
    trend = read_trend(server, plant_id, **query)
    names = server.http.get(f"/v1/plants/{plant_id}").json()["names"]
    settled = server.history(plant_id, "settled", signals=True)
    table = np.array([record["x"] + record["d"] + record["s"] for record in settled], float)
    values = dict(zip(names["states"] + names["inputs"] + names.get("signals", []), table.T, strict=True))
    assert_trend_matches(trend, settled, values)
    assert sum(trend["count"]) == len(settled)
