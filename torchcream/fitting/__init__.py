"""Subspaces, the search, the fit, the choice among explanations, and implicit gradients."""
