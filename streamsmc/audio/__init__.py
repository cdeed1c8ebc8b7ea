"""Streaming analysis of audio."""
