"""One JSON frame a message, with the log, spectra and one subscriber on, beside a bare relay."""

import time
from statistics import median

import uvloop

from benchmarks._load import Link, Target, flood_rate, json_frames, relay, tieline

ROUNDS = 5
FLOOD_FRAMES = 40_000
TIMED_FRAMES = 3000


async def median_latency(target: Target, plant_id: str, messages: list[bytes]) -> float:
    """Each frame is sent when the subscriber has the one before."""
    target.register([plant_id])
    link, latencies = await Link.open(target, plant_id), []
    for count, message in enumerate(messages, start=1):
        began = time.perf_counter()
        link.feed.write(message)
        await link.listeners[0].until(count)
        latencies.append(time.perf_counter() - began)
    link.close()
    return median(latencies[len(latencies) // 10 :])


async def measure() -> None:
    messages = json_frames(FLOOD_FRAMES)
    with relay() as baseline, tieline() as service:
        rates, latencies = {baseline: [], service: []}, {baseline: [], service: []}
        for turn in range(ROUNDS):
            for target in (baseline, service):
                rates[target].append(await flood_rate(target, f"flood{turn}", messages, FLOOD_FRAMES, ""))
                latencies[target].append(
                    await median_latency(target, f"timed{turn}", messages[:TIMED_FRAMES])
                )
    print(f"One JSON frame a message, (n, m, p) = (24, 4, 12); medians of {ROUNDS} rounds")
    for target in (baseline, service):
        rate, latency = median(rates[target]), median(latencies[target])
        print(f"  {target.name:8} {rate:9,.0f} frames/s {1e6 * latency:6.0f} us")
    rate, latency = (median(each[service]) / median(each[baseline]) for each in (rates, latencies))
    print(f"  ratios: rate {rate:.2f} (target 0.4 or more), latency {latency:.2f} (target 2.5 or less)")


def main() -> None:
    uvloop.run(measure())


if __name__ == "__main__":
    main()
