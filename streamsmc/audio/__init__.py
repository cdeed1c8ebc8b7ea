"""Streaming analysis of audio.

The denoiser parts each band of the spectrum into speech, steady noise and transients (`sources`,
`separation`); told the level of white noise, it runs particle smoothers instead (`subbands`). The
beat trackers turn sound or events into frames (`onsets`), in which a variable-rate particle filter
finds the beats (`beat_follower`), with `tempo`, `bars` and `flywheel` to help.
"""

from streamsmc.audio.beat_follower import Beats
from streamsmc.audio.beats import BeatTracker, OnsetBeatTracker
from streamsmc.audio.denoiser import Denoised, Denoiser

__all__ = ["BeatTracker", "Beats", "Denoised", "Denoiser", "OnsetBeatTracker"]
