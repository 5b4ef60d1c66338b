"""Estimators, their calibration and their evaluation."""
