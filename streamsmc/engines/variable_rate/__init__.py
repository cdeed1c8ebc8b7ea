"""Filtering and smoothing when the state arrives at random times, as knots."""
