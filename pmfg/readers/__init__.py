"""Users' data files, one format a module."""
