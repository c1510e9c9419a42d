"""Calibration: giving a loss the weight of a log likelihood."""
