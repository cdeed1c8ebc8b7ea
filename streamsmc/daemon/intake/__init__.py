"""The first stage: messages are decoded, committed to the journal, and acknowledged."""
