"""The Gibbs sweep, with a file for each move."""
