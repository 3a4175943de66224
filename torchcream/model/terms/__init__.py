"""Array terms: stages of the chain whose parameters a fit can find."""
