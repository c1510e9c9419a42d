"""The search for a minimum."""
