"""The observation errors."""
