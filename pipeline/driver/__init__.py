"""The launching process: claim the store, hand out blocks, and show progress."""
