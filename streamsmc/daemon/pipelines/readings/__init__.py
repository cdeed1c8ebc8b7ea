"""Numbers with times, put in order and smoothed."""
