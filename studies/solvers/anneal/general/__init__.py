"""The general path: any move on any model, one run at a time."""
