"""Rao-Blackwellised filters and smoothers."""
