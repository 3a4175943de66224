"""The MUSIC family: CREAM-MUSIC and its reductions."""
