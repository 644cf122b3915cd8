"""The loading curves and their bases."""
