"""The state directory: what is written before a message is acknowledged, and snapshots."""
