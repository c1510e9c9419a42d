"""Supports: the sets on which responses live."""
