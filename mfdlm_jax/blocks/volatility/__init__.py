"""The variance of the factors' innovations."""
