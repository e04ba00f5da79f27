"""Reading a store back: its study, its status, its launches, and the replay of a run."""
