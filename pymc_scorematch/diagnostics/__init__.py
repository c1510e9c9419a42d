"""Residuals, and every plot."""
