"""What any job needs: errors, limits, threads, progress, stopping and safe outputs (private)."""
