"""Networks and demand as plain arrays: one reader per format, tables and generators."""
