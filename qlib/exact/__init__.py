"""Exact answers for phase-type models, from their Markov chains."""
