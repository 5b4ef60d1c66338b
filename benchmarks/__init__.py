"""Run one with ``python run.py benchmark NAME``. docs/benchmarks.md has the current figures."""
