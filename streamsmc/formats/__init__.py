"""What comes in and goes out: payloads, tables, timestamps and the estimate message."""
