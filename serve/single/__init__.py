"""The service in one process, with no Ray: `covrage serve --ray none`."""
