"""A run's life: checking, starting or resuming, supervising, and summing up."""
