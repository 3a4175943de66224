"""The signal subspace, peak search, the MUSIC family, the joint estimator and their result."""
