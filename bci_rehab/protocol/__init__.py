"""Paradigms, the trial state machine and the trigger rule."""
