"""Reports: an analysis becomes a document, and a file for each format writes it."""
