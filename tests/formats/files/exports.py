"""One ride, as each kind of device and program would write it."""

import struct
from datetime import UTC, datetime, timedelta
from functools import reduce

import numpy as np
from fitdecode.utils import compute_crc

START = datetime(2026, 3, 4, 23, 59, 40, tzinfo=UTC)  # It goes on past midnight.
MOMENTS = [START + timedelta(seconds=second) for second in range(40)]
TIMES = [moment.timestamp() for moment in MOMENTS]
RIDE = np.array([-33.5, -70.75]) + np.arange(40)[:, None] * [2e-5, -3e-5]
FIXES = list(zip(MOMENTS, *RIDE.T.tolist(), strict=True))


def packed(angle, digits):
    return f"{int(abs(angle)):0{digits}}{abs(angle) % 1 * 60:08.5f}"


def sentence(body):
    return f"${body}*{reduce(int.__xor__, body.encode()):02X}\r\n"


def nmea(kinds=("GGA", "GSV", "RMC"), prefix=""):
    lines = []
    for moment, latitude, longitude in FIXES:
        clock, place = f"{moment:%H%M%S}.00", f"{packed(latitude, 2)},S,{packed(longitude, 3)},W"
        bodies = {
            "GGA": f"GNGGA,{clock},{place},1,09,0.9,512.5,M,30.1,M,,",
            "GSV": "GPGSV,1,1,01,07,79,048,42",
            "RMC": f"GNRMC,{clock},A,{place},6.9,301.0,{moment:%d%m%y},,,A",
            "GLL": f"GPGLL,{place},{clock},A,A",
            "ZDA": f"GPZDA,{clock},{moment:%d,%m,%Y},00,00",
        }
        lines += [prefix + sentence(bodies[kind]) for kind in kinds]
    return "".join(lines)


def tcx():
    points = "".join(
        f"<Trackpoint><Time>{moment:%FT%T}Z</Time><Position><LatitudeDegrees>{latitude}"
        f"</LatitudeDegrees><LongitudeDegrees>{longitude}</LongitudeDegrees></Position>"
        "<AltitudeMeters>512.5</AltitudeMeters><HeartRateBpm><Value>120</Value></HeartRateBpm>"
        "</Trackpoint>\n"
        for moment, latitude, longitude in FIXES
    )
    return f"<TrainingCenterDatabase><Lap><Track>{points}</Track></Lap></TrainingCenterDatabase>"


def fit():
    """A definition of message 20, `record`, with a time, a position and a heart rate; then each."""
    body = struct.pack(
        "<BBBHB12B", 0x40, 0, 0, 20, 4, 253, 4, 0x86, 0, 4, 0x85, 1, 4, 0x85, 3, 1, 2
    )
    for time, angles in zip(TIMES, np.rint(RIDE * 2**31 / 180).astype(int), strict=True):
        body += struct.pack("<BIiiB", 0, int(time) - 631_065_600, *angles, 120)
    whole = struct.pack("<BBHI4s", 12, 16, 2100, len(body), b".FIT") + body
    return whole + struct.pack("<H", compute_crc(whole))
