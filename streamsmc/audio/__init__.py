"""Streaming analysis of audio."""

from streamsmc.audio.denoiser import Denoised, Denoiser

__all__ = ["Denoised", "Denoiser"]
