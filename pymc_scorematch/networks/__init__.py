"""What is read from a fitted network: its edges, the evidence for them, and how central each response is."""
