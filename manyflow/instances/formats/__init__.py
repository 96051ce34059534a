"""One reader for each file format, and the text, numbers and sheets that they share."""
