"""Connectivity measures, as functions of arrays."""
