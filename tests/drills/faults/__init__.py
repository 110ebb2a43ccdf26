"""Drills that need a service, a server or a process of their own."""
