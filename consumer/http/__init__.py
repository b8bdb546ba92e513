"""HTTP with limits: the listener that every route shares, and the route /query.

`monitoring/http_server.py` puts the routes together. docs/http.md gives the limits and the reasons.
"""
