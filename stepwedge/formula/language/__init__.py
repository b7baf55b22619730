"""The language inside a formula: R's grammar and meaning, and the Python that formulaic's and patsy's users write."""
