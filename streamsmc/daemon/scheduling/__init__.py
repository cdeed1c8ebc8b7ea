"""The second stage: streams with new journal entries take turns on the worker threads."""
