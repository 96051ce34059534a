"""Fixed-charge network design: its methods, and the search for good designs."""
