"""Comparing models: DIC, leave-one-out and the marginal likelihood."""
