"""Classical baselines, on the same array model as the other methods."""
