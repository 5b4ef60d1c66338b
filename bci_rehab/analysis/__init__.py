"""Offline analyses: preprocessing, networks, motor responses and statistics."""
