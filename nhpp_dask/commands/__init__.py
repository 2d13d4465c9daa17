"""One function for each command: settings in, a run folder and a table of results out."""
