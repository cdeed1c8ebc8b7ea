"""Streaming analysis of audio."""

from streamsmc.audio.beat_follower import Beats
from streamsmc.audio.beats import BeatTracker, OnsetBeatTracker
from streamsmc.audio.denoiser import Denoised, Denoiser

__all__ = ["BeatTracker", "Beats", "Denoised", "Denoiser", "OnsetBeatTracker"]
