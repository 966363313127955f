"""Each scenario's optimum: the batched optimizer, and its results in memory or on disk."""
