"""The initial states of a problem: what is given, and the first guess of the rest."""
