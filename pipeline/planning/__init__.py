"""Before a launch: find the study, check it against the store, and cut it into blocks."""
