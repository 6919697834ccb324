"""One small protocol (`protocol`), its three backends, and the choice between them (`selection`)."""
