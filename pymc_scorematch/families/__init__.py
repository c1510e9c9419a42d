"""The built-in families. Each file holds one: its density, law, links, defaults and advice."""
