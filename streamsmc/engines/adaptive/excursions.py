"""Telling a fault from a real event, by what the stream has done before.

An excursion is a reading far from the level, after which the level is where it was. It is a fault
if that exact value keeps coming. It is real if the device held it through a silence, or if it rises
from a floor to a height that the signal has really had.
"""

from typing import Any

import numpy as np

from streamsmc.engines.adaptive.kalman import square
from streamsmc.engines.adaptive.layout import CODES, PEAKS
from streamsmc.math.compiling import callee, inline

# What drivers send for a failed read: the ends of integer types, a DS18B20's errors, rows of nines.
_SENTINELS = np.array([-127.0, 85, 255, 1023, 4095, 32767, -32768, 65535, 2**31 - 1, 2**32 - 1])
_SENTINELS = np.append(_SENTINELS, [-(2.0**31), 999, -999, 9999, -9999, 999.9, -999.9, 6553.5])
_FADE = 1 - 1 / 500  # of counts, at each reading
_RISE_FADE, _THICK = 1 - 1 / 50, 4.5  # of the count of rises from zero, and its limit for faults
_FEW = 20  # readings, within which a rise counts for more
_LONG = 6.0  # usual gaps, from which a gap is a silence


@inline
def is_sentinel(reading: Any) -> bool:
    found = False
    for value in _SENTINELS:
        found |= reading == value
    return found


@inline
def tallies(known: Any, reading: Any) -> tuple[float, float]:
    """How often of late this exact reading was a fault, and how often a new resting level."""
    for k in range(CODES):
        if known.codes[k].value == reading:
            return known.codes[k].faults, known.codes[k].rests
    return 0.0, 0.0


@inline
def exact_chances(known: Any, settings: Any, reading: Any, count: float) -> tuple[float, float]:
    """The chances, at one reading, of this exact value as a fault and as a new rest."""
    faults, rests = tallies(known, reading)
    readings = min(count, 1 / (1 - _FADE)) + 5
    fault, rest = max(faults - 0.7, 0.0) / readings, rests / readings
    rest *= (rests + 0.5) / (rests + 0.5 + 0.2 * faults)
    if reading == 0:
        fault, rest = fault + 0.0025, rest + 0.002 * (settings.axes == 1) / (1 + faults)
    if is_sentinel(reading):
        fault += 0.002
    elif known.on_change == 1:
        fault = 0.0
    return min(fault, 0.5), min(rest, 0.5)


@inline
def is_remote(memory: Any, size: float) -> bool:
    """Whether a value at this squared distance from the level is too far to recur through noise."""
    return size > max(4 * memory.survey.quantum, 8 * memory.survey.fine) ** 2


@inline
def plausibility(known: Any, level: float, reading: float, scale: float) -> float:
    """Real signals seldom go far beyond where they have been, and faults often do."""
    low, high = (
        (min(known.low, level), max(known.high, level)) if known.believed else (level, level)
    )
    beyond = max(reading - high, low - reading, 0.0)
    if not beyond:
        return 1.0
    reach = np.sqrt(0.25 * (high - low) ** 2 + 25 * scale + 1e-4 * level**2)
    size = max(abs(low), abs(high))
    absurd = beyond / (1000 * size) if size else 0.0
    return max(reach**2 / (reach**2 + beyond**2), 0.03) * max(1 / (1 + absurd), 1e-3)


@inline
def pulse_fit(known: Any, settings: Any, level: float, reading: float) -> float:
    """The density of a pulse to this reading, over that of an outlier."""
    if settings.pulses >= 0:
        return 0.0 if not settings.pulses else 1.0 if reading < 0 <= known.low else 100.0
    if not _rises_from_floor(known, level, reading):
        return 0.0
    height = 1.1 * max(known.high, known.pulse_height)
    return (
        (8.0 if known.pulse_height else 3.0) if reading <= height else 0.3 * (height / reading) ** 2
    )


@inline
def hold_odds(known: Any, survey: Any, silence: float) -> float:
    """The odds that an excursion is real, from the `silence` after it alone."""
    gaps = silence / survey.gap if survey.gap else 0.0
    if known.on_change >= 0:
        # A device that has been reporting steadily takes back a glitch at its next report.
        prompt = 1.5 if survey.irregularity < 0.3 and survey.count > 3 else 0.05
        return min(gaps / prompt, 10.0) ** 4 if known.on_change else 0.0
    if gaps < _LONG / 2:
        return 0.0
    odds = silence_odds(known)
    scheduled = abs(silence - known.schedule) < 0.1 * silence
    odds *= min(survey.count / 8, 1.0) ** 6  # the pace is barely known at first
    return odds * min(gaps / (1.5 * _LONG), 1.0) ** 6 * (0.002 if scheduled else 1.0)


@inline
def silence_odds(known: Any) -> float:
    """The odds that an excursion is real if a silence follows, by how often that happens anyway."""
    by_chance = known.surprises * known.silences / (known.quiet + 1)
    odds = max(known.holds + 1 - 1.5 * by_chance, 0.0) / (by_chance + 0.02)
    return odds / (1 + (known.surprises - known.holds) / (known.holds + 0.5))


@inline
def expected_hold_odds(known: Any) -> float:
    """As `hold_odds`, before it is known whether a silence follows."""
    if known.on_change >= 0:
        return 30.0 * known.on_change
    return max(known.holds - 0.5, 0.0) ** 2 / (known.surprises - known.holds + 0.3) ** 2


@inline
def is_silence(survey: Any, silence: float) -> bool:
    return 0 < _LONG * survey.gap < silence


@inline
def real_share(known: Any, settings: Any, reading: Any, pulse: float, held: float) -> float:
    """The probability that an excursion is real, given that of a pulse and the odds of a hold."""
    if not settings.minimum <= reading.real <= settings.maximum:
        return 0.0
    if held:
        faults, rests = tallies(known, reading) if known.on_change < 1 else (0.0, 0.0)
        held /= 1 + 30 * faults * faults / (1 + 10 * rests) + 1e4 * is_sentinel(reading)
        held /= 1 + square(reading) / (1e6 * max(known.high**2, known.low**2, 1e4))
    return 1 - (1 - pulse) / (1 + held)


@callee
def count_value(known: Any, reading: Any, fault: float, rest: float) -> None:
    """Add to a value's tallies. It takes the place of the rarest, if it has none."""
    place, known.rises = 0, known.rises * _RISE_FADE
    for k in range(CODES):
        code, rarest = known.codes[k], known.codes[place]
        code.faults, code.rests = code.faults * _FADE, code.rests * _FADE
        if rarest.value != reading and (
            code.value == reading or code.faults + code.rests < rarest.faults + rarest.rests
        ):
            place = k
    code = known.codes[place]
    if code.value == reading:
        code.faults, code.rests = code.faults + fault, code.rests + rest
    elif fault + rest > 0.2:
        code.value, code.faults, code.rests = reading, fault, rest


@inline
def count_silence(known: Any, surprise: float, silence: float) -> None:
    """Note whether a silence, or else 0, followed a reading that was a surprise or was not."""
    fade = 1 - 0.02 * surprise
    known.surprises = known.surprises * fade + surprise
    known.holds = known.holds * fade + (surprise if silence else 0.0)
    known.quiet = known.quiet * _FADE + 1 - surprise
    known.silences = known.silences * _FADE + (1 - surprise if silence else 0.0)
    if silence and surprise < 0.5:
        known.schedule = silence


@inline
def count_level(known: Any, reading: Any, rested: bool) -> None:
    """Note a reading that was believed. The range that counts is that of two in a row."""
    value, before = reading.real, known.before.real
    if not known.believed:
        known.low = known.high = known.lowest = known.highest = before = value
    known.low = min(known.low + 1e-4 * (value - known.low), max(value, before))
    known.high = max(known.high + 1e-4 * (value - known.high), min(value, before))
    if value < known.lowest:
        known.lowest, known.floors = value, 0.0
    if value > known.highest:
        known.highest, known.ceilings = value, 0.0
    if rested and (value != before or not known.believed):
        known.floors += value == known.lowest
        known.ceilings += value == known.highest
    known.before = reading
    known.believed += 1


@inline
def widen(known: Any, reading: float) -> None:
    """Excursions that go on and on, each different, are more likely the signal than faults."""
    known.low += 0.5 * min(reading - known.low, 0.0)
    known.high += 0.5 * max(reading - known.high, 0.0)


@inline
def bounds(known: Any) -> tuple[float, float]:
    """A floor and a ceiling that the signal keeps resting on."""
    moved = known.lowest < known.highest
    floor = known.believed and (known.lowest == 0 or (moved and known.floors >= 3))
    ceiling = known.highest == 100 or (moved and known.ceilings >= 3)
    return (known.lowest if floor else -np.inf), (known.highest if ceiling else np.inf)


@callee
def count_peak(known: Any, reading: float) -> None:
    """Note an excursion. Pulses repeat their height too closely for chance, but not exactly."""
    peaks, rises = known.peaks, _rises_from_floor(known, known.before.real, reading)
    known.peak_count = min(known.peak_count + 1, 50)
    for k in range(PEAKS if rises and abs(known.before.real) < 0.1 * reading else 0):
        distance, within, below, luck = abs(peaks[k] - reading), 0, 0, 1.0
        for peak in peaks:
            within += 0 < abs(peak - reading) <= distance
            below += peak < 0
        for way in range(within):
            others = max(min(known.peak_count - 1, PEAKS) - way, 1)
            luck *= 2 * distance / reading * others / (way + 1)
        if within > 1 and luck * known.peak_count**2 * 3.0**below < 0.01:
            known.pulse_height = max(known.pulse_height, reading)
            for code in known.codes:
                code.faults *= abs(code.value.real - reading) > 3 * distance
    if rises and known.before.real <= 0:
        _count_rise(known, reading)
    if rises or reading < 0:
        for k in range(PEAKS - 1):
            peaks[k] = peaks[k + 1]
        peaks[PEAKS - 1] = reading


@inline
def rises_thickly(known: Any) -> bool:
    """Whether rises from zero, all different, come too often for faults.

    So it is with daylight that is read only a few times a day.
    """
    return known.rises > _THICK


@inline
def rise_share(known: Any, level: float, reading: float) -> float:
    """The probability that an excursion is real, from how thickly rises from zero have come."""
    if is_sentinel(reading) or not _rises_from_floor(known, level, reading):
        return 0.0
    odds = (known.rises / _THICK) ** 4
    return odds / (1 + odds) * (1.0 if reading < 3 * max(known.high, known.pulse_height) else 0.4)


@inline
def _count_rise(known: Any, reading: float) -> None:
    """Such rises set the height of pulses. Their median keeps spikes out of it."""
    median, novel = 0.0, not is_sentinel(reading)
    for peak in known.peaks:
        higher = 0
        for other in known.peaks:
            higher += other >= peak
        median = max(median, peak) if 2 * higher >= PEAKS else median
        novel &= peak != reading and peak > -0.05 * reading
    known.rises += novel * (1 + _FEW / (_FEW + known.believed))  # a young stream has had less time
    if novel and rises_thickly(known):
        known.pulse_height = max(known.pulse_height, min(reading, 1.5 * median))
        widen(known, known.pulse_height)


@inline
def _rises_from_floor(known: Any, level: float, reading: float) -> bool:
    return (
        -0.02 * max(known.high, known.pulse_height, reading) <= known.low
        and abs(level) < 0.3 * reading
    )
