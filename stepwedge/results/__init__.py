"""The public classes, each a thin layer of documented methods."""
