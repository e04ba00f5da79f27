"""The fast path: the thesis's moves on a linear problem, many runs side by side."""
