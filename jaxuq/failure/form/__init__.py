"""Design points, and the first- and second-order reliability methods."""
