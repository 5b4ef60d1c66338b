"""Patients, models, sessions and recordings on disk."""
