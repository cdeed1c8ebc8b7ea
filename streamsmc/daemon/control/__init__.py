"""Operators' requests to a daemon that runs, and the forgetting of streams that have gone silent.

channel (a socket in the state directory) -> desk -> the intake, between two batches
"""
