"""The sections of the suite. Each is a function of the problems folder and a `quick` flag."""
