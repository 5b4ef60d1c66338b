"""The patient's screen, run by PsychoPy in a process of its own."""
