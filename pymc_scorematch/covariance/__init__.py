"""The sandwich: the meat, the bread, and what a reader must know of them."""
