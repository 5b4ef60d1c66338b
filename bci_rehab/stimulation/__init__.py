"""Serial stimulators, and the one guard that owns them."""
