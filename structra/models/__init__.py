"""Who defaults together, and under which measure."""
