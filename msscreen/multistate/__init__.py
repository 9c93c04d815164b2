"""A Markov model on any graph of states."""
