"""Solution files, checkpoints and the output directory."""
