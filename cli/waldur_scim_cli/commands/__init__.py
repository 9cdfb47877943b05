"""One module for each command: read the options, call one operation, show the result."""
