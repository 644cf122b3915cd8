"""Quick looks at the data, in NumPy, from which `auto` chooses a model."""
