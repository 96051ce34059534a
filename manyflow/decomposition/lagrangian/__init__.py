"""Lagrangian duals, and the bundle and cutting-plane methods that maximise them."""
