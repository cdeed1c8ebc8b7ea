"""Frames of sound, denoised or followed for their beat."""
