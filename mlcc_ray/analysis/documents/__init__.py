"""Documents with tables and pictures, and their forms as text, HTML and LaTeX."""
