"""Fixed-charge network design: relaxations for bounds, and a search for good designs."""
