"""What results store, and how those of earlier releases are read."""
