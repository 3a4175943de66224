"""The fast path for the paper's model, in which each source has banded coefficients of its own at each subcarrier."""
