"""The likelihood, decoding and simulation of a hidden Markov process on any graph, whichever family builds it."""
