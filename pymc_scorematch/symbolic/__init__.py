"""Work on PyTensor graphs that knows nothing of score matching."""
