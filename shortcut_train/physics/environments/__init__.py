"""What learning and refinement run."""
