"""What the daemon shows over HTTP: metrics, health and the live page."""
