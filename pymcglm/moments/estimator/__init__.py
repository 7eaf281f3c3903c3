"""The estimating functions, S and V, as sums over batches of blocks."""
