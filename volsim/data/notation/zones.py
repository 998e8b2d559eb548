"""Time zones. An *instant* is a time in UTC. A *local* time is what a clock in the zone shows."""

import zoneinfo
from typing import Any

import numpy as np

from volsim.data.notation.numbered_dates import UNIT, Dates
from volsim.numerics import Floats

_LIKELY = (  # tried first, since many zones share a history of offsets
    *("America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles"),
    *("Europe/London", "Europe/Berlin", "Europe/Athens", "Australia/Sydney", "Pacific/Auckland"),
)


def local(instants: Dates, zone: str | None) -> Dates:
    if zone in (None, "UTC"):
        return instants
    import pandas as pd

    shown = pd.DatetimeIndex(instants, tz="UTC").tz_convert(zone).tz_localize(None)
    return np.asarray(shown.to_numpy(UNIT))


def instants(times: Dates, zone: str, ambiguous: Any = True) -> Dates:
    """Local times as UTC. A skipped time is moved on; a repeated one is by default the earlier."""
    import pandas as pd

    found = pd.DatetimeIndex(times).tz_localize(zone, ambiguous, "shift_forward")
    return np.asarray(found.tz_convert(None).to_numpy(UNIT))


def _fixed_zone(seconds: float) -> str:
    hours, minutes = divmod(round(abs(seconds) / 60), 60)
    return f"{'-' if seconds < 0 else '+'}{hours:02}:{minutes:02}" if seconds else "UTC"


def zone_with(moments: Dates, offsets: Floats) -> str:
    """A zone that has those offsets at those instants, or else UTC."""
    if not np.ptp(offsets):
        return _fixed_zone(offsets[0])
    changes = np.flatnonzero(np.diff(offsets))[:200]
    rows = np.unique([*changes, *changes + 1, *range(0, len(offsets), len(offsets) // 50 + 1)])
    times = moments[rows] + offsets[rows].astype("timedelta64[s]")
    for zone in (*_LIKELY, *sorted(zoneinfo.available_timezones())):
        if "/" in zone and np.array_equal(local(moments[rows], zone), times):
            return zone
    return "UTC"
