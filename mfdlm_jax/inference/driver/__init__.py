"""Running chains: compiled lanes, rounds of sweeps, and room for the draws."""
