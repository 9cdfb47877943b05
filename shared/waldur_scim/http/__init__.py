"""Requests to a service: credentials, proxies, retries, threads, and the pages of a long scan."""
