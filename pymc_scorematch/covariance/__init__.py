"""The independent units, the meat and the sandwich."""
