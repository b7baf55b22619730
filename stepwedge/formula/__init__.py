"""Text becomes model matrices: the response, fixed terms, effect encodings and random terms."""
