"""How people reach the library: the command line, the HTTP API, the web page and Ray Serve."""
