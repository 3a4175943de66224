"""Models of the noise, whose parameters a fit can find."""
