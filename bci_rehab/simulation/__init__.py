"""A virtual patient, stimulator emulators and the replay of recordings."""
