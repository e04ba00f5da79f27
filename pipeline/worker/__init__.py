"""What runs on a worker: compute a block's runs, with users' code in a child process."""
