"""Terms, assumptions and waterfalls in plain words."""
