"""Readings that are a varying number of detections, laid out as `Detections` takes them."""

from typing import Any

import numpy as np


def scan_table(scans: Any, size: int, detection_size: int) -> np.ndarray:
    """A row for each scan: its count, its detections, then NaN. None is a scan that is missing.

    >>> scan_table([[(1, 2)], [], None], 5, 2).tolist()
    [[1.0, 1.0, 2.0, nan, nan], [0.0, nan, nan, nan, nan], [nan, nan, nan, nan, nan]]
    """
    scans = list(scans.to_numpy() if hasattr(scans, "to_numpy") else scans)
    table = np.full((len(scans), size), np.nan)
    for row, scan in zip(table, scans, strict=True):
        numbers = _numbers(scan, detection_size)
        if numbers.shape in ((), (size,)) and np.isnan(numbers).all():
            continue
        found = _detections(numbers, size, detection_size)
        if found.size >= size:
            raise ValueError(
                f"a scan has {len(found)} detections; raise the model's Detections(most=...), "
                f"which is {(size - 1) // detection_size}"
            )
        row[0], row[1 : 1 + found.size] = len(found), found.ravel()
    return table


def _numbers(scan: Any, detection_size: int) -> np.ndarray:
    try:
        return np.asarray(scan, float)
    except (TypeError, ValueError):
        raise _not_a_scan(detection_size, repr(scan)[:60]) from None


def _detections(numbers: np.ndarray, size: int, detection_size: int) -> np.ndarray:
    """[detection, component], without any padding."""
    if numbers.shape == (size,) and np.isfinite(numbers[1:]).sum() == numbers[0] * detection_size:
        numbers = numbers[1:].reshape(-1, detection_size)  # already a row, as `simulate` gives
    if numbers.ndim <= 1 and (detection_size == 1 or not numbers.size):
        numbers = numbers.reshape(-1, detection_size)
    if numbers.shape[1:] != (detection_size,):
        raise _not_a_scan(detection_size, f"of the shape {numbers.shape}")
    return numbers[np.isfinite(numbers).all(axis=1)]


def _not_a_scan(detection_size: int, found: str) -> ValueError:
    each = "numbers" if detection_size == 1 else f"detections of {detection_size} numbers"
    return ValueError(f"each reading must be a list of {each}, but one is {found}")
