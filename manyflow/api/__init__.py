"""The functions that scripts call. Each checks its arguments and hands over."""
