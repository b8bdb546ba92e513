"""What Prometheus and health probes see: the HTTP server, and metrics computed at scrape time."""
