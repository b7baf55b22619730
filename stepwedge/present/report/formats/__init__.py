"""A `Document` becomes a file: a web page, a Word document or LaTeX."""
