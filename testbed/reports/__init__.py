"""Results for people to read: in the terminal, and as one HTML file that needs nothing else."""
