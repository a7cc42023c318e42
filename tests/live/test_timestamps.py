import numpy as np
import pytest

from eegjax.live.timestamps import Timeline, estimate_sfreq


def test_timeline_locates_gaps_and_markers():
    timeline, received = Timeline(250.0), np.delete(np.arange(2000), np.r_[500:503, 900:1200])
    filled = np.hstack([timeline.fill_gaps(part[None], 77 + part / 250) for part in np.array_split(received, 37)])[0]
    np.testing.assert_array_equal(filled, np.where(np.isin(np.arange(2000), received), np.arange(2000), np.nan))
    assert [timeline.find_sample(77 + sample / 250) for sample in (3, 1000, 1999, 2001)] == [3, 1000, 1999, None]


def test_timeline_ignores_burst_jitter():
    latencies = np.repeat(np.random.default_rng(0).uniform(0, 0.06, 500), 10)
    timeline, stamps = Timeline(250.0), np.arange(5000) / 250 + latencies
    for part in (stamps[:500], *np.split(stamps[500:], 450)):
        timeline.fill_gaps(part[None], part)
    assert timeline.count == 5000 and abs(timeline.find_sample(10.03) - 2500) <= 2
    assert estimate_sfreq(stamps) == pytest.approx(250, rel=0.01)
