"""Small tools that know nothing of IRT: errors, limits, display, files and the thread pool."""
